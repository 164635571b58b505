"""The report: one page that works offline."""

from seqsql.output.report.assemble import page

__all__ = ["page"]
