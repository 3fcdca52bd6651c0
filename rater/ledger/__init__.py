"""Accounts, money and the CDR stream in Redis."""
