"""Wires the parts together for `rater run`."""
