"""The table of results."""

import pyarrow as pa

from seqsql.errors import InputError
from seqsql.output.warehouse.destination import Destination
from seqsql.result_columns import DESCRIPTIONS
from seqsql.sources.engine import Engine
from seqsql.sources.user_sql import TableName
from seqsql.spec.experiment import Experiment
from seqsql.text import quoted


class ResultTable(Destination):
    def __init__(self, engine: Engine, name: TableName, experiment: Experiment) -> None:
        super().__init__(engine, name, DESCRIPTIONS, "a seqsql result")
        self._hourly = experiment.bucket == "hour" and experiment.units.time is not None
        if self.existing is not None:
            holds_hours = self.existing.bucket.type().is_timestamp()
            if self._hourly and not holds_hours:
                raise InputError(
                    f"table {quoted(self.name)} holds dates as buckets; write hourly results to another"
                )
            self._hourly = holds_hours

    def replace(self, rows: pa.Table, experiments: list[str]) -> None:
        for name in ("bucket", "first_decided"):
            times = rows[name].cast(pa.timestamp("us") if self._hourly else pa.date32())
            rows = rows.set_column(rows.column_names.index(name), name, times)
        super().replace(rows, experiments)
