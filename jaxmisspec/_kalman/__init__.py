"""The filters, one row at a time."""
