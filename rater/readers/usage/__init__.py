"""Reading and pricing files of usage records."""
