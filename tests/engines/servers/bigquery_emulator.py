"""Run bqemulator on loopback: python bigquery_emulator.py REST_PORT GRPC_PORT.

It needs an older sqlglot than fakesnow does, so it has a virtual environment of its own.
"""

import sys

from bqemulator.config import Settings
from bqemulator.server import run_forever
from bqemulator.storage.engine import DuckDBEngine


def without_downloads(engine):
    """In place of INSTALL spatial."""
    engine._connection.execute("SET autoinstall_known_extensions = false")


if __name__ == "__main__":
    DuckDBEngine._load_spatial = without_downloads
    rest, grpc = map(int, sys.argv[1:])
    run_forever(
        Settings(rest_port=rest, grpc_port=grpc, enable_format_extensions=False, metrics_enabled=False)
    )
