"""The settings file, and the store, archive and tariffs that it opens."""
