"""Payments, invoices, fair use and the audit, from the command line or the HTTP API."""
