"""What must hold for written tables, on whichever engine."""

import datetime as dt
import subprocess
import sys
import textwrap

import pyarrow as pa
import pyarrow.compute as pc
import yaml

import seqsql
from tests.helpers import assert_same, table_names
from tests.worlds import DAY, SPRING, World, tables, with_parts

UNITS = pa.table(
    {
        "arm": ["a", "b"] * 40,
        "day": [dt.date(2025, 1, 1 + i // 20) for i in range(80)],
        "y": [i % 7 / 3 for i in range(80)],
    }
)


def spec(name="one", **keys):
    return {
        "name": name,
        "units": {"table": "units", "arm": "arm", "time": "day"},
        "control": "a",
        "metrics": ["y"],
        **keys,
    }


def stored(con, table, experiment=None):
    name = next(name for name in table_names(con) if name.lower() == table)
    rows = [{k.lower(): v for k, v in row.items()} for row in con.to_pyarrow(con.table(name)).to_pylist()]
    return [row for row in rows if experiment in (None, row["experiment"])]


def check_replacing(con):
    """`units` is loaded, and `results` does not exist."""
    awkward = "it's \\ 100% {{ two }}"
    other = seqsql.run(spec(awkward), connection=con, write="results")
    seqsql.run(spec(), connection=con, write="results")
    shorter = seqsql.run(spec(alpha=0.1), connection=con, write="results", as_of="2025-01-04")
    assert (len(other), len(shorter)) == (4, 3)
    assert_same(stored(con, "results", "one"), shorter, rel=0, absolute=0)
    assert_same(stored(con, "results", awkward), other, rel=0, absolute=0)
    assert len(stored(con, "results")) == 7


def check_adding_columns(con, drop_column, stored=stored):
    """A table of the first release lacks the last two columns."""
    other = seqsql.run(spec("other"), connection=con, write="results")
    drop_column("caution")
    drop_column("differs_q_value")
    result = seqsql.run(spec(min_units=5), connection=con, write="results")
    assert 'for "other", until you run that again' in result.warnings[-1]
    assert "early" in result.to_arrow()["caution"].to_pylist()
    assert_same(stored(con, "results", "one"), result)
    assert_same(stored(con, "results", "other"), other.to_arrow().drop_columns("caution"))


def check_incremental_runs(con, load, metrics, nights, **keys):
    """Each night's tables lack the rows that are still on their way: up to 60 hours late, of a 3-day lookback."""
    data = tables(7, 150, ids=keys.pop("ids", True), kinds=("instant", "instant", "local"), days=24)
    keys |= {
        "control": "a",
        "min_units": 3,
        "rho2": 0.1,
        "timezone": "America/New_York",
        "segments": ["country"],
    }
    experiment = World(data, keys | {"metrics": with_parts(metrics)}).full_spec
    results = []
    for night in nights:
        as_of = SPRING + night * DAY + dt.timedelta(hours=3)
        arrived = {}
        for name, table in data.items():
            delay = pa.array([dt.timedelta(hours=i * 7 % 60) for i in range(len(table))])
            arrives = pc.add(table["time"].cast(pa.timestamp("us")), delay)
            arrived[name] = table.filter(pc.less(arrives, as_of).fill_null(True))
        load(**arrived)
        results.append(seqsql.run(experiment, connection=con, as_of=as_of, write="nightly", incremental=True))
        full = seqsql.run(experiment, connection=con, as_of=as_of)
        assert_same(results[-1], full)
        assert_same(stored(con, "nightly"), full)
    assert "rebuilt" in " ".join(results[0].warnings)
    assert not any(
        "rebuilt" in warning or "full-refresh" in warning
        for result in results[1:]
        for warning in result.warnings
    )
    return results, full


def writer(url, experiment, table, *, as_of=None, midway):
    """Another process, which runs `midway` once it has deleted the table's old rows and before it inserts."""
    script = f"""
        import os, signal, sys, time, yaml
        import seqsql
        from seqsql.engines.replacement import Replacement

        into = Replacement.into.fget

        def interrupted(self):
            if self.name.name == {table!r}:
                {midway}
            return into(self)

        Replacement.into = property(interrupted)
        run = seqsql.run
        print("ready", flush=True)
        sys.stdin.read()
        run(yaml.safe_load(sys.argv[1]), connection={url!r}, as_of={as_of!r}, write="results", incremental=True)
    """
    command = [sys.executable, "-c", textwrap.dedent(script), yaml.safe_dump(experiment)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def together(*processes):
    for process in processes:
        assert process.stdout.readline() == b"ready\n"
        process.stdout.close()
    for process in processes:
        process.stdin.close()
    return [process.wait(timeout=200) for process in processes]


def check_killed_writes(url, read):
    before = seqsql.run(spec(), connection=url, as_of="2025-01-03", write="results", incremental=True)
    for table in ("results_state", "results"):
        assert together(writer(url, spec(), table, midway="os.kill(os.getpid(), signal.SIGKILL)")) == [-9]
        assert_same(read("results"), before)
    after = seqsql.run(spec(), connection=url, write="results", incremental=True)
    assert len(after) == 4
    assert_same(read("results"), seqsql.run(spec(), connection=url))


def check_writers_at_once(url, read):
    """The table does not exist yet, so no writer has rows to delete that the others would wait for."""
    runs = [(spec(), "2025-01-03"), (spec(), None), (spec("two"), None)]
    writers = [
        writer(url, experiment, "results", as_of=as_of, midway="time.sleep(1)") for experiment, as_of in runs
    ]
    assert together(*writers) == [0, 0, 0]
    ones = [row for row in read("results") if row["experiment"] == "one"]
    assert_same(ones, seqsql.run(spec(), connection=url, as_of="2025-01-03" if len(ones) == 2 else None))
    assert_same(
        [row for row in read("results") if row["experiment"] == "two"],
        seqsql.run(spec("two"), connection=url),
    )
    assert sorted(row["experiment"] for row in read("results_state") if row["tally"] == "run") == [
        "one",
        "two",
    ]
