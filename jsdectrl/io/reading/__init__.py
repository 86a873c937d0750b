"""The steps of `read_log`: from bytes to a table, and from cells to ids, numbers and times."""
