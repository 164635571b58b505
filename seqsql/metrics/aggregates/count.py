from seqsql.metrics.aggregates.sum import Sum


class Count(Sum):
    """Without a column, each event's amount is 1."""

    name, column = "count", None
