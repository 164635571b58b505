"""A result for people and files: the terminal, the report, plots, CSV, JSON and Parquet."""
