"""The experience study: from members' records to deaths and exposures, and to a base table."""
