"""The SQL that users write in a spec: table names, `where` conditions and `sql` sources."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import sqlglot as sg
import sqlglot.expressions as sge
from sqlglot.errors import ParseError, SqlglotError

from seqsql.errors import InputError
from seqsql.text import inert, quoted

_PART = re.compile(r'\s*(?:"((?:[^"]|"")+)"|`([^`]+)`|([^."`]+?))\s*(\.|$)')
_TYPED = re.compile(r"(?i)true|false|0|-?[1-9]\d{0,14}|\d{4}-\d\d-\d\d.*")


class TableName(NamedTuple):
    name: str
    schema: str | None = None
    catalog: str | None = None

    @classmethod
    def parse(cls, text: str) -> "TableName":
        """name, schema.name or catalog.schema.name. Double quotes protect a dot; backticks are ignored."""
        parts, at = list[str](), 0
        while at < len(text) and (match := _PART.match(text, at)):
            parts += match[2].split(".") if match[2] else [match[3] or match[1].replace('""', '"')]
            at = match.end()
        if at < len(text) or not 1 <= len(parts) <= 3 or text.rstrip().endswith("."):
            raise InputError(
                f"{quoted(text)} is not a table name; write name, schema.name or catalog.schema.name"
            )
        return cls(*reversed(parts))

    def __str__(self) -> str:
        return ".".join(part for part in reversed(self) if part)

    @property
    def database(self) -> str | tuple[str, str] | None:
        """In the form that Ibis takes."""
        return (self.catalog, self.schema) if self.catalog and self.schema else self.schema

    def cased(self, case: Callable[[str], str]) -> "TableName":
        return TableName(
            case(self.name), self.schema and case(self.schema), self.catalog and case(self.catalog)
        )

    def spellings(self) -> list["TableName"]:
        return list(dict.fromkeys([self, self.cased(str.upper), self.cased(str.lower)]))

    def sql(self, dialect: Any) -> str:
        return sg.table(self.name, db=self.schema, catalog=self.catalog, quoted=True).sql(dialect)


def condition(text: str, dialect: Any, place: str) -> sge.Expression:
    parsed = _one_statement(text, dialect, place)
    if not isinstance(parsed, sge.Condition | sge.Paren) or isinstance(parsed, sge.Query):
        raise InputError(f"{place}: should be a SQL condition, such as country = 'US'")
    return sge.paren(parsed)


def select(text: str, dialect: Any, place: str) -> Any:
    parsed = _one_statement(text, dialect, place)
    if not isinstance(parsed, sge.Query) or parsed.find(sge.DML, sge.Into):
        raise InputError(f"{place}: should be one SELECT")
    return parsed


def own_columns(parsed: sge.Expression) -> list[sge.Column]:
    """The columns of the source that a condition names; those within a subquery are its own business."""
    return [
        node
        for node in parsed.walk(prune=lambda node: isinstance(node, sge.Query | sge.Lambda))
        if isinstance(node, sge.Column)
    ]


def is_compared_with_text(column: sge.Column) -> bool:
    """Whether a file's column must stay as written: in `version = '1.10'`, but not in `bot = 'true'`."""
    test = column.parent
    if isinstance(test, sge.Like | sge.ILike):
        return True
    if not isinstance(test, sge.EQ | sge.NEQ | sge.In | sge.NullSafeEQ | sge.NullSafeNEQ):
        return False
    texts = [node.name for node in test.iter_expressions() if node.is_string]
    return any(not _TYPED.fullmatch(text) for text in texts)


def _one_statement(text: str, dialect: Any, place: str) -> Any:
    try:
        statements = [s for s in sg.parse(text, dialect=dialect) if s and not isinstance(s, sge.Semicolon)]
    except ParseError as error:
        near = error.errors[0].get("highlight") if error.errors else None
        raise InputError(f"{place}: not valid SQL{f' near {quoted(near)}' if near else ''}") from None
    except SqlglotError:
        raise InputError(f"{place}: not valid SQL; is a quote left open in {inert(text[:80])}?") from None
    if len(statements) != 1:
        raise InputError(f"{place}: should be one piece of SQL, not {len(statements)}")
    for node in statements[0].walk():
        node.comments = None
    return statements[0]
