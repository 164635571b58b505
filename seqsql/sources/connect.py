"""Open the connection that an experiment names, and close it again."""

import contextlib
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import ParseResult, parse_qsl, unquote, urlparse

import duckdb
import ibis
import ibis.expr.types as ir

from seqsql.errors import InputError
from seqsql.sources.engine import Engine, engine_errors
from seqsql.sources.secrets import expanded_url, secrets_in
from seqsql.sources.sessions import labelled
from seqsql.spec.experiment import Experiment
from seqsql.spec.sources import Source
from seqsql.text import quoted, suggestion

_ALIASES = {"postgresql": "postgres", "spark": "pyspark"}
_EXTRAS = {name: name for name in ("bigquery", "snowflake", "postgres", "databricks", "clickhouse")}
_EXTRAS["pyspark"] = "spark"
_READER_WAITS_SECONDS, _WRITER_WAITS_SECONDS = 10, 120


def backend_name(written: str) -> str:
    """Ibis's name for an engine, from a URL or from a name as people write it."""
    if "://" not in written and re.search(r"\.(duckdb|ddb)$", written):
        return "duckdb"
    name = written.partition("://")[0].strip().lower()
    return _ALIASES.get(name, name)


@contextlib.contextmanager
def connect_for(experiment: Experiment, connection: Any = None, *, writing: bool = False) -> Iterator[Engine]:
    """`connection` replaces the spec's own."""
    folder = Path()
    if connection is None:
        connection, folder = backend_of(experiment.sources) or experiment.connection, experiment._folder
    if connection is None and writing:
        raise InputError("writing a table needs a connection, such as duckdb://results.duckdb")
    if connection is None and any(isinstance(source.table, str) for source in experiment.sources):
        raise InputError("the spec names a table but no connection; add connection, or use file for a file")
    # A database that will hold nothing but results need not exist yet.
    create = writing and all(source.file for source in experiment.sources)
    with connect(connection, folder, writing=writing, create=create) as engine, labelled(engine, experiment):
        yield engine


@contextlib.contextmanager
def connect(
    connection: Any, folder: Path = Path(), *, writing: bool = False, create: bool = False
) -> Iterator[Engine]:
    """From a URL, an Ibis backend, or None for DuckDB in memory. Only what is opened here is closed here."""
    connection = "duckdb://" if connection is None else connection
    if isinstance(connection, duckdb.DuckDBPyConnection):
        connection = ibis.duckdb.from_connection(connection)
    if isinstance(connection, ibis.BaseBackend):
        yield Engine(connection)
        return
    if not isinstance(connection, str | Path):
        raise InputError(f"connection should be a URL or an Ibis backend, not a {type(connection).__name__}")
    url = expanded_url(str(connection))
    name, secrets = backend_name(url), secrets_in(url)
    _require(name, url)
    with engine_errors(f"cannot connect to {name}", secrets):
        backend = _duckdb(url, folder, writing, create) if name == "duckdb" else _other(name, url, folder)
    try:
        yield Engine(backend, secrets)
    finally:
        if name != "pyspark":  # A Spark session is shared by the whole process.
            with contextlib.suppress(Exception):
                backend.disconnect()


def backend_of(sources: Iterable[Source]) -> ibis.BaseBackend | None:
    """The connection that sources given as Ibis tables belong to."""
    tables = [source.table for source in sources if isinstance(source.table, ir.Table)]
    backends = {id(found): found for table in tables for found in table._find_backends()[0]}
    if len(backends) > 1:
        raise InputError("the tables belong to different connections; one query must reach them all")
    # Polars has no SQL engine, and its tables are in this process anyway: DuckDB reads them.
    return next((backend for backend in backends.values() if backend.name != "polars"), None)


def _require(name: str, url: str) -> None:
    known = sorted(entry.name for entry in ibis.util.backend_entry_points())
    if "://" not in url and name != "duckdb":
        raise InputError(
            "the connection should be a URL, such as duckdb://shop.duckdb or postgres://user@host/db"
        )
    if name not in known:
        advice = suggestion(name, known) if name.isidentifier() else "a URL starts like postgres://"
        raise InputError(f"the connection names no engine that Ibis knows; {advice}")
    try:
        getattr(ibis, name)
    except ImportError:
        install = (
            f'".[{_EXTRAS[name]}]" in a checkout of seqsql'
            if name in _EXTRAS
            else f'"ibis-framework[{name}]"'
        )
        raise InputError(f"the driver for {name} is not installed; run pip install {install}") from None


def _duckdb(url: str, folder: Path, writing: bool, create: bool) -> ibis.BaseBackend:
    location, _, query = url.partition("://")[2].partition("?") if "://" in url else (url, "", "")
    config: dict[str, Any] = {"autoinstall_known_extensions": False, **dict(parse_qsl(query))}
    read_only = config.pop("read_only", str(not writing)).lower() in ("true", "1")
    if location in ("", ":memory:") or location.startswith(("md:", "motherduck:")):
        backend = ibis.duckdb.connect(location or ":memory:", **config)
    else:
        path = folder / Path(location).expanduser()
        backend = _duckdb_file(path if create else _existing(path), read_only, config)
    backend.raw_sql("SET enable_progress_bar = false")  # It would print to standard output.
    return backend


def _duckdb_file(path: Path, read_only: bool, config: dict[str, Any]) -> ibis.BaseBackend:
    """DuckDB lets one process write to a file at a time, so wait for another run to finish."""
    deadline = time.monotonic() + (_READER_WAITS_SECONDS if read_only else _WRITER_WAITS_SECONDS)
    while True:
        try:
            return ibis.duckdb.connect(path, read_only=read_only, **config)
        except duckdb.ConnectionException:
            # This process has the file open already, and a second connection must have the same settings.
            with contextlib.suppress(duckdb.ConnectionException):
                return ibis.duckdb.connect(path)
            with contextlib.suppress(duckdb.ConnectionException):
                return ibis.duckdb.connect(path, read_only=True)
            if time.monotonic() > deadline:
                raise
        except duckdb.IOException as error:
            if "lock" not in str(error).lower() or time.monotonic() > deadline:
                raise
        time.sleep(0.1)


def _existing(path: Path) -> Path:
    if not path.is_file():  # Connecting would create an empty database.
        raise InputError(f"no database file {quoted(path)}")
    return path


def _other(name: str, url: str, folder: Path) -> ibis.BaseBackend:
    rest = url.partition("://")[2]
    if name == "sqlite" and rest:
        return ibis.sqlite.connect(_existing(folder / rest.partition("?")[0]))
    try:
        parts = urlparse(url)
        parts.port  # noqa: B018
    except ValueError:
        raise InputError(
            "the connection URL has an invalid host or port; percent-encode special characters in a "
            "password, or write it as ${VARIABLE}"
        ) from None
    options = dict(parse_qsl(parts.query))
    if name == "pyspark":
        return _spark(parts, options)
    if name == "databricks":  # Ibis has no URL form for it.
        given = {
            "server_hostname": parts.hostname,
            "http_path": parts.path,
            "access_token": unquote(parts.password or ""),
        }
        return _databricks({key: value for key, value in given.items() if value} | options)
    # Otherwise Ibis creates a database of helper functions in the account.
    extra = {"create_object_udfs": False} if name == "snowflake" else {}
    return ibis.connect(f"{name}://{rest}", **extra)


def _databricks(options: dict[str, str]) -> ibis.BaseBackend:
    from ibis.backends.databricks import Backend

    class WithoutUploads(Backend):
        def _post_connect(self, **_: Any) -> None:
            """Ibis would create a volume, which a read-only user cannot, and never drop it."""

    return WithoutUploads().connect(**options)


def _spark(parts: ParseResult, options: dict[str, str]) -> ibis.BaseBackend:
    """Ibis would ignore the URL's host, and fail on options that only a new session can take."""
    from pyspark.sql import SparkSession

    given = {
        "spark.master": parts.netloc and f"spark://{parts.netloc}",
        "spark.sql.warehouse.dir": parts.path[1:],
    }
    config: dict[str, Any] = {key: value for key, value in given.items() if value} | options
    return ibis.pyspark.connect(SparkSession.builder.config(map=config).getOrCreate())
