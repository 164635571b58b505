"""Result rows and incremental state in tables of the warehouse."""
