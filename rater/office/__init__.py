"""The operator's actions, shared by the command line and the HTTP API."""
