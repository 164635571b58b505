"""Evaluate BigQuery SQL over Arrow tables with Google's reference evaluator."""

import datetime as dt
import sys
from importlib.metadata import version
from pathlib import Path

import pyarrow as pa
import wasmtime
from zetasql import types as z
from zetasql.api import CatalogBuilder, TableBuilder
from zetasql.core import ZetaSqlLocalService
from zetasql.wasi._pb2.zetasql.local_service import local_service_pb2
from zetasql.wasi._pb2.zetasql.public import value_pb2

_compile = wasmtime.Module.from_file


def _cached(engine, path):
    """Compiling the WASM module takes 35-50 s; loading the compiled one takes 1.5 s."""
    cache = Path(sys.prefix) / f"zetasql-{version('zetasql')}-{version('wasmtime')}.cwasm"
    if not cache.exists():
        draft = cache.with_suffix(".tmp")
        draft.write_bytes(_compile(engine, path).serialize())
        draft.replace(cache)
    return wasmtime.Module.deserialize_file(engine, str(cache))


wasmtime.Module.from_file = _cached

KINDS = {"int64": "INT64", "double": "DOUBLE", "string": "STRING", "bool": "BOOL", "date32[day]": "DATE"}
ARROW_TYPES = {
    "INT64": pa.int64(),
    "DOUBLE": pa.float64(),
    "STRING": pa.string(),
    "BOOL": pa.bool_(),
    "DATE": pa.date32(),
}
ARROW_TYPES |= {"TIMESTAMP": pa.timestamp("us", "UTC"), "DATETIME": pa.timestamp("us")}
FIELDS = {bool: "bool_value", int: "int64_value", float: "double_value", str: "string_value"}


def _kind(arrow_type):
    if pa.types.is_timestamp(arrow_type):
        return z.TypeKind.TYPE_TIMESTAMP if arrow_type.tz else z.TypeKind.TYPE_DATETIME
    return getattr(z.TypeKind, "TYPE_" + KINDS[str(arrow_type)])


def _encode(v):
    proto = value_pb2.ValueProto()
    if isinstance(v, dt.datetime) and v.tzinfo:
        proto.timestamp_value.FromDatetime(v)
    elif isinstance(v, dt.datetime):
        proto.datetime_value.bit_field_datetime_seconds = (
            v.year << 26 | v.month << 22 | v.day << 17 | v.hour << 12 | v.minute << 6 | v.second
        )
        proto.datetime_value.nanos = v.microsecond * 1000
    elif isinstance(v, dt.date):
        proto.date_value = (v - dt.date(1970, 1, 1)).days
    elif v is not None:
        setattr(proto, FIELDS[type(v)], v)
    return proto


def _decode(proto):
    field = proto.WhichOneof("value")
    if field is None:
        return None
    v = getattr(proto, field)
    if field == "timestamp_value":
        return v.ToDatetime(dt.UTC)
    if field == "date_value":
        return dt.date(1970, 1, 1) + dt.timedelta(v)
    if field == "datetime_value":
        b = v.bit_field_datetime_seconds
        return dt.datetime(
            b >> 26, b >> 22 & 15, b >> 17 & 31, b >> 12 & 31, b >> 6 & 63, b & 63, v.nanos // 1000
        )
    return v


def evaluate(sql, tables):
    """The rows of `sql`. With every language feature on, it may accept more than BigQuery."""
    language = z.LanguageOptions.maximum_features()
    language.product_mode = z.ProductMode.PRODUCT_EXTERNAL
    catalog = CatalogBuilder("c").with_builtin_functions(
        z.ZetaSQLBuiltinFunctionOptions(language_options=language)
    )
    for name, table in tables.items():
        builder = TableBuilder(name)
        for field in table.schema:
            builder = builder.add_column(field.name, _kind(field.type))
        catalog = catalog.add_table(builder.build())
    options = z.AnalyzerOptions(language_options=language, default_timezone="UTC")
    # Raw protos: the package's own wrappers cannot carry TIMESTAMP values.
    request = z.EvaluateQueryRequest(sql=str(sql), options=options, simple_catalog=catalog.build()).to_proto()
    for name, table in tables.items():
        for row in table.to_pylist():
            request.table_content[name].table_data.row.add().cell.extend(map(_encode, row.values()))
    response = ZetaSqlLocalService.get_instance().wasm_client.call_grpc_func(
        "ZetaSqlLocalService_EvaluateQuery", request, local_service_pb2.EvaluateQueryResponse
    )
    schema = pa.schema(
        (c.name, ARROW_TYPES[z.TypeKind(c.type.type_kind).name[5:]]) for c in response.prepared.columns
    )
    rows = [
        dict(zip(schema.names, map(_decode, row.cell), strict=True))
        for row in response.content.table_data.row
    ]
    return pa.Table.from_pylist(rows, schema)
