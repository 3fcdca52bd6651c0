"""Grants, renews and settles calls, for every kind of switch."""
