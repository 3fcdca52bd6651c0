"""Merging a later deck into a tariff: `tariff import --update`."""
