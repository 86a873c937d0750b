"""From bytes to a table: encodings, delimited text and JSON."""
