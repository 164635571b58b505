"""What the finalizer needs from its rows, beyond the arithmetic of `Ops`.

A frame has a row for every series (experiment, metric, segment and value), every bucket of the metric from
the series' first on, and every arm. Where nothing happened the moments are 0. A *line* is one arm of a
series through time; a *look* is all arms of a series in one bucket.

With strata, a bucket comes once for each stratum that changed in it, and a line passes through them all.

In SQL the operations across rows are window functions, which cannot be nested: the result of one must go
through `step` before it enters another.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self, TypeVar

from seqsql.stats.ops import Column, Ops

Record = TypeVar("Record", bound=tuple[Any, ...])


class Frame(Ops, Protocol):
    moments: Mapping[str, Column]
    comparisons: Column
    """The number of arms other than control in the row's experiment."""
    stratum: Column
    """None without strata."""
    has_segments: bool

    def view(self, prefix: str, *, within_strata: bool = False) -> Self:
        """The same rows, with a prefix for the names of steps, and perhaps with a line for each stratum."""

    def by_metric(self, values: Mapping[str, float]) -> Column:
        """A constant for each metric; NULL for those not named."""

    def by_arm(self, values: Mapping[str, float]) -> Column: ...

    def by_experiment(self, values: Mapping[str, Column]) -> Column:
        """Numbers or columns; if they are all the same, just that."""

    def number(self, x: Column) -> Column:
        """As a float. In SQL, a choice between literals is a decimal."""

    def row_by_row(self, formula: Callable[..., Record], *arguments: Any, **named: Any) -> Record:
        """Apply a formula over `Ops` alone, whose arguments are constants, columns or tuples of them."""

    def running_sum(self, x: Column) -> Column:
        """Along the line."""

    def running_min(self, x: Column) -> Column: ...

    def previous(self, x: Column) -> Column:
        """The value in the line's row before this one, or 0."""

    def in_line(self, x: Column, where: Column) -> Column:
        """The value in the line's only row that meets the condition."""

    def of_control(self, x: Column) -> Column: ...

    def sum_over_arms(self, x: Column) -> Column:
        """Within the look, skipping NULL."""

    def max_over_arms(self, x: Column) -> Column: ...

    def sum_over_values(self, x: Column) -> Column:
        """Over the values of the row's segment, in its bucket and arm, skipping NULL."""

    def without_control(self, name: str, /, **columns: Column) -> tuple[Column, ...]:
        """A step that keeps only the arms' last rows in each bucket. Earlier values are then void."""

    def false_discovery_rate(self, p: Column) -> Column:
        """Benjamini-Hochberg over the segment rows of each metric and bucket that have a `p`; not capped."""

    def first_bucket(self, condition: Column) -> Column:
        """The first bucket of the line so far that met the condition."""

    def is_known(self, x: Column) -> Column: ...

    def is_null(self, x: Column) -> Column: ...

    def choose(self, cases: Sequence[tuple[Column, str]], otherwise: str | None) -> Column:
        """The text of the first condition that holds."""

    def joined(self, cases: Sequence[tuple[Column, str]]) -> Column:
        """The texts of all the conditions that hold, with commas; NULL for none."""

    def is_overall(self) -> Column:
        """Whether the row is of the whole population."""
