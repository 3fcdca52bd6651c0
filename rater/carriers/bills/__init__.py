"""Checking a carrier's CDR file against our own CDRs."""
