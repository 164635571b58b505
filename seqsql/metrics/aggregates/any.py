from seqsql.metrics.aggregates.count import Count
from seqsql.stats.ops import Column


class AnyEvent(Count):
    name = "any"

    def value(self, total: Column) -> Column:
        return (super().value(total) > 0).cast("int32").cast("float64")
