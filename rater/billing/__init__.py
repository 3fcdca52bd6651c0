"""Invoices, and the price lists' rules on changing what an account holds."""
