"""A simulated PBX and the tour that `rater demo` gives of it."""
