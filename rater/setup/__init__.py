"""First settings, the health check of an installation, and backups."""
