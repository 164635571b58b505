"""An experiment as the text of one SELECT."""

import datetime as dt
from typing import Any, NamedTuple

from sqlglot.errors import UnsupportedError

from seqsql.engines import engine_class
from seqsql.engines.connect import backend_name
from seqsql.engines.dialect import Templated
from seqsql.errors import InputError
from seqsql.finalizer.in_sql import moment_rows, result_rows
from seqsql.nodes import assembled
from seqsql.output.sql_layout import annotate, laid_out
from seqsql.query.build import moments_query
from seqsql.query.times import Timeline
from seqsql.sources.column_types import compiler_of
from seqsql.sources.declared import DeclaredOpener, Rename, home_of
from seqsql.sources.tables import bind
from seqsql.spec.experiment import Experiment
from seqsql.text import inert, quoted, suggestion

NAMES = ("duckdb", "postgres", "bigquery", "snowflake", "spark", "databricks", "clickhouse")


class Compiled(NamedTuple):
    sql: str
    warnings: tuple[str, ...]


def target_of(dialect: str | None, experiment: Experiment, connection: Any = None) -> str:
    """Ibis's name for the engine to compile for."""
    written = dialect or home_of(experiment, connection)
    if not written:
        raise InputError(
            f"name the dialect (--dialect), since the spec has no connection: {', '.join(NAMES)}"
        )
    if not isinstance(engine_class(backend_name(written)).sql, Templated):
        raise InputError(f"no dialect {quoted(written.partition('://')[0])}; {suggestion(written, NAMES)}")
    return backend_name(written)


def compiled(
    experiment: Experiment,
    dialect: str | None,
    *,
    moments: bool = False,
    as_of: dt.datetime | None = None,
    connection: Any = None,
    rename: Rename | None = None,
    upper_case: bool = False,
) -> Compiled:
    """`rename` replaces the names of the users' tables. `upper_case` is for the result's columns."""
    target = target_of(dialect, experiment, connection)
    engine_sql = engine_class(target).sql
    assert isinstance(engine_sql, Templated)
    with DeclaredOpener(experiment, target, connection, rename) as opener:
        tables = bind(experiment, opener)
    table = moments_query(tables, Timeline(experiment, engine_sql, as_of), for_python=False).table
    table = moment_rows(table, experiment) if moments else result_rows(table, experiment, engine_sql)
    if upper_case:
        table = table.rename(str.upper)
    compiler = compiler_of(target)
    query = compiler.to_sqlglot(assembled(table))
    engine_sql.separate_steps(query)
    annotate(query)
    try:
        sql = laid_out(query, compiler.dialect, bare_columns=not engine_sql.ALIASES_HIDE_COLUMNS)
    except UnsupportedError as error:
        raise InputError(f"the spec's own SQL cannot be written for {target}: {inert(str(error))}") from None
    return Compiled(sql, tables.warnings)
