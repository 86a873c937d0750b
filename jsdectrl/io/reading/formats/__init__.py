"""From bytes to a table: text, JSON, XML, workbooks, Parquet and graphs."""
