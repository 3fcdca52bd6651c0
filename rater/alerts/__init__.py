"""Delivery of alerts by webhook and e-mail."""
