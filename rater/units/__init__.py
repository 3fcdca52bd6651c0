"""Money and time, as integers and as text."""
