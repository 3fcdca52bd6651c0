"""What an operator does with accounts, lines and add-ons, from the command line or the HTTP API."""
