"""One file or frame, as raw cells."""

import glob
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from seqsql.sources.files.sql import literals


@dataclass(frozen=True)
class Field:
    sql: str
    type: str  # DuckDB's name for it
    categorical: bool = False


@dataclass(frozen=True)
class Scan:
    """How DuckDB reads some columns. Files with equal scans are read by one call."""

    source: str  # a table function, or the name of a registered frame
    arguments: str
    fields: tuple[Field, ...]
    where: str = ""
    row: str = "ROW_NUMBER() OVER ()"

    def clauses(self, files: Sequence[Path]) -> str:
        # DuckDB takes every path for a pattern.
        paths = literals(glob.escape(str(file.absolute())) for file in files)
        call = f"([{paths}], {self.arguments})" if files else ""
        return f"FROM {self.source}{call}" + (f" WHERE {self.where}" if self.where else "")


class RawTable:
    place: str
    names: list[str]
    file: Path | None = None  # what DuckDB reads
    portable = False
    warnings: tuple[str, ...] = ()

    def scan(self, positions: Sequence[int]) -> Scan:
        raise NotImplementedError

    def sample(self) -> list[list[str]] | None:
        """The first rows with all their columns, if they are at hand without a query."""
        return None

    def locate(self, position: int, cell: str, row: int) -> str:
        """Where a person finds `cell`, which the scan has in its row number `row`."""
        return f"row {row:,}"

    def bare_between_commas(self, position: int, cell: str) -> bool:
        """Whether the cell stands unquoted in a comma-separated file, as programs write numbers."""
        return False


Loader = Callable[[bool], list[RawTable]]  # its argument says whether to check whole files


def column_name(written: object) -> str:
    return unicodedata.normalize("NFC", str(written)).replace("\ufeff", "").strip()
