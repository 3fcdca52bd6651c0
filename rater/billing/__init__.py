"""Invoices and fair use."""
