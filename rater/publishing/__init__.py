"""Published tariffs: the revisions in the store, by which every daemon and command prices."""
