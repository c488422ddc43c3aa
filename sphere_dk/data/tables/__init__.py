"""Readers of tables: delimited text and DataFrames."""
