"""The one pricing function. No I/O and no clock."""
