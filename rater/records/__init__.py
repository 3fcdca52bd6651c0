"""From the ledger's streams to the archive and the daily files."""
