PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --disable-pip-version-check
DIALECTS := duckdb postgres bigquery snowflake spark databricks clickhouse

.PHONY: demo test test-engines lint generated benchmark

demo: .venv/.base
	$(BIN)/seqsql demo

# Needs no server.
test: .venv/.dev
	$(BIN)/pytest -q -n auto --ignore tests/engines --ignore tests/browser

# PostgreSQL, Spark, ClickHouse, stand-ins for Snowflake and BigQuery, dbt, the report in Chromium, and installs.
test-engines: .venv/.engines .venv-bigquery/.installed
	sh .ci/system-packages
	$(BIN)/pytest -q -n 2 --dist loadgroup tests/engines tests/browser

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Files that tests keep current.
generated: .venv/.base
	$(BIN)/seqsql schema > docs/spec.schema.json
	for dialect in $(DIALECTS); do $(BIN)/seqsql compile sql/checkout.yml --dialect $$dialect > sql/compiled/$$dialect.sql || exit 1; done
	$(BIN)/seqsql dbt sql/checkout.yml --project-dir sql/dbt

benchmark: .venv/.engines
	sh .ci/system-packages
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "seqsql needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) -c constraints.txt -e .
	@touch $@

.venv/.dev: .venv/.base
	$(BIN)/python $(INSTALL) -c constraints.txt -e ".[dev]"
	@touch $@

.venv/.engines: .venv/.dev tests/engines/requirements.txt
	$(BIN)/python $(INSTALL) -c constraints.txt -r tests/engines/requirements.txt
	@touch $@

# The emulator needs an older sqlglot than fakesnow does.
.venv-bigquery/.installed: Makefile
	$(PYTHON) -m venv .venv-bigquery
	.venv-bigquery/bin/python $(INSTALL) bqemulator==1.4.0 sqlglot==30.11.0 duckdb==1.5.6 numpy
	@touch $@
