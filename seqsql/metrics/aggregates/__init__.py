from seqsql.metrics.aggregates.any import AnyEvent
from seqsql.metrics.aggregates.base import Aggregate
from seqsql.metrics.aggregates.count import Count
from seqsql.metrics.aggregates.sum import Sum

AGGREGATES: dict[str, Aggregate] = {each.name: each for each in (AnyEvent(), Count(), Sum())}
