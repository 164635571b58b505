"""The table of results, which several specs may share. Its unit of change is an experiment's rows."""

from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from seqsql.engines.base import Engine
from seqsql.engines.table_name import TableName
from seqsql.errors import InputError
from seqsql.moments import KEYS
from seqsql.result_columns import DESCRIPTIONS
from seqsql.spec.resolved import ResolvedExperiment
from seqsql.store.destination import Destination
from seqsql.text import counted, listed, quoted

Pair = tuple[str, str]
"""An experiment and a metric."""


def comparing(rows: pa.Table) -> pa.Table:
    return rows.filter((pc.field("n_control") > 0) & (pc.field("n_arm") > 0))


class ResultTable(Destination):
    def __init__(self, engine: Engine, name: TableName, experiment: ResolvedExperiment) -> None:
        super().__init__(engine, name, DESCRIPTIONS, "a seqsql result")
        self._experiment = experiment
        self._hourly = experiment.bucket == "hour" and experiment.units.time is not None
        if self.existing is not None:
            holds_hours = self.existing.bucket.type().is_timestamp()
            if self._hourly and not holds_hours:
                raise InputError(
                    f"table {quoted(self.name)} holds dates as buckets; write hourly results to another"
                )
            self._hourly = holds_hours

    def write(self, rows: pa.Table, of_other_specs: Collection[Pair] = ()) -> list[str]:
        """Replace the experiments that `rows` are of, and return warnings."""
        for name in ("bucket", "first_decided"):
            times = rows[name].cast(pa.timestamp("us") if self._hourly else pa.date32())
            rows = rows.set_column(rows.column_names.index(name), name, times)
        spec, held, warnings = self._experiment, self._held(), []
        ours = set(rows["experiment"].unique().to_pylist()) if spec.units.experiment else {spec.name}

        # A log of many experiments also shows those of other specs, whose arms do not fit this one.
        compared = comparing(rows)["experiment"]
        only_seen = ours - set(compared.unique().to_pylist()) if spec.units.experiment else set()
        if spared := only_seen & {row["experiment"] for row in held if row["compares"]}:
            ours, rows = ours - spared, rows.filter(~pc.field("experiment").isin(list(spared)))
            warnings.append(
                f"The rows of {listed(sorted(spared))} in {quoted(self.name)} were left as they were: they "
                "compare two arms, and this run does not."
            )

        known = {metric.name for metric in spec.metrics}
        pairs = {(row["experiment"], row["metric"]) for row in held}
        unknown = {(name, metric) for name, metric in pairs if name in ours and metric not in known}
        doubled = {row["experiment"] for row in held if row["copies"] > 1} - ours
        if kept := (unknown & set(of_other_specs)) | {pair for pair in pairs if pair[0] in doubled}:
            rows = pa.concat_tables([rows, self._once_each(kept, rows.schema)])
        if doubled:
            warnings.append(f"Removed repeated rows of {listed(sorted(doubled))} from {quoted(self.name)}.")
        if spec.units.experiment and (removed := sorted({metric for _, metric in unknown - kept})):
            warnings.append(
                f"Removed {counted(len(removed), 'metric')} that this spec does not have from its "
                f"experiments in {quoted(self.name)}: {listed(removed)}. If another spec writes them, "
                "give it a table of its own."
            )
        if ours or doubled:
            self.replace(rows, sorted(ours | doubled))
        return warnings

    def _held(self) -> list[dict]:
        """For each experiment and metric there: whether it compares arms, and how often a key repeats."""
        if (table := self.existing) is None:
            return []
        compares = ((table.n_control > 0) & (table.n_arm > 0)).ifelse(1, 0)
        keys = table.aggregate(by=KEYS, row_count=table.count(), has_both=compares.max())
        return self.engine.fetch(
            keys.aggregate(by=KEYS[:2], copies=keys.row_count.max(), compares=keys.has_both.max())
        ).to_pylist()

    def _once_each(self, pairs: set[Pair], schema: pa.Schema) -> pa.Table:
        """Stored rows, to be written back. Of two copies, the one with more units is the later."""
        table = self.existing
        assert table is not None
        rows = self.engine.fetch(table.filter(table.experiment.isin({name for name, _ in pairs})))
        rows = (
            rows.select(schema.names)
            .cast(schema)
            .sort_by([("n_control", "ascending"), ("n_arm", "ascending")])
        )
        keys = zip(*(rows[key].to_pylist() for key in KEYS), strict=True)
        last = {key: i for i, key in enumerate(keys) if key[:2] in pairs}
        return rows.take(pa.array(last.values(), pa.int64()))
