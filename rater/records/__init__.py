"""From the Redis streams to daily files and the archive."""
