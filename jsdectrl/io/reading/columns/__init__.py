"""From a table's cells to roles, ids, numbers, times and opinions."""
