"""From a priced usage to its CDR or its quote."""
