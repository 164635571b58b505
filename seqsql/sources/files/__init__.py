"""Files and in-memory tables, as typed DuckDB queries."""

from seqsql.sources.files.options import ReadOptions, Role, Selection
from seqsql.sources.files.reader import Reader, open_file, open_frame

__all__ = ["ReadOptions", "Reader", "Role", "Selection", "open_file", "open_frame"]
