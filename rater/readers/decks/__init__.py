"""Turning a carrier's rate deck into a tariff."""
