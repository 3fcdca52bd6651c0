"""The buying side: what carriers charge us, the margin over it, and checking their bills."""
