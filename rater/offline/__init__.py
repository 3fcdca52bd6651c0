"""Charging after the fact: usage from files or the API, and re-rating."""
