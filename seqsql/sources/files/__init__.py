"""Files and in-memory tables, as typed DuckDB queries.

Each format's module makes a `RawTable`, which yields raw cells. A `Table` stacks those, and `roles` decides
how to read each of its columns.
"""

from seqsql.sources.files.opening import open_file, open_frame
from seqsql.sources.files.options import ReadOptions, Role, Selection
from seqsql.sources.files.reader import Reader

__all__ = ["ReadOptions", "Reader", "Role", "Selection", "open_file", "open_frame"]
