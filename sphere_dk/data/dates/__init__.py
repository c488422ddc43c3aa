"""The one reader of time: for tables, arrays, file names and attributes."""
