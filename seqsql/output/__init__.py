"""Result rows for the terminal, files, plots, the report, a warehouse table and dbt."""
