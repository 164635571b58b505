"""What the tallies say about an experiment: counts, warnings, and reasons to refuse it."""

from collections import defaultdict
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from seqsql.errors import InputError
from seqsql.query.units import UNIT_TALLIES
from seqsql.spec.experiment import Experiment
from seqsql.spec.settings import Settings
from seqsql.text import counted, listed, quoted, suggestion

_SEVERAL = ("several_arms", "several_arms_and_first_rows_differ")
_DIFFER = ("first_rows_differ", "several_arms_and_first_rows_differ")


class _Count(NamedTuple):
    tallies: tuple[str, ...]
    noun: str
    warning: str


_TOTALS = {
    "units_in_several_arms": _Count(
        _SEVERAL, "unit", "Seen in more than one arm, and kept in the first: {}."
    ),
    "units_with_tied_arms": _Count(
        ("tied_arms",), "unit", "Left out, for being in two arms at the first instant: {}."
    ),
    "units_with_differing_rows": _Count(
        _DIFFER,
        "unit",
        "Several first rows that differ in a segment or metric: {}. The smallest value of each column was "
        "used; to add rows up, use them as events.",
    ),
    "rows_without_arm": _Count(("no_arm",), "row", "Left out, for having no arm: {}."),
    "rows_without_id": _Count(("no_id",), "row", "Left out, for having no id: {}."),
    "rows_without_time": _Count(("no_time",), "row", "Left out, for having no time: {}."),
    "rows_without_experiment": _Count(("no_experiment",), "row", "Left out, for having no experiment: {}."),
    "rows_in_future": _Count(
        ("future",), "row", "Left out, for being dated in the future: {}. Is the time zone right?"
    ),
}
_BY_SUBJECT = {
    "unlisted_arms": _Count(
        ("unlisted_arm",), "unit", "Left out, for being in an arm that is not in arms: {}."
    ),
    "open_windows": _Count(("open_window",), "unit", "Not counted yet, as the window is still open: {}."),
    "missing_values": _Count(
        ("no_value",), "unit", "Left out of a metric, for a missing or infinite value: {}."
    ),
    "missing_covariates": _Count(
        ("no_covariate",), "unit", "Counted without adjustment, for a missing covariate: {}."
    ),
    "events_without_id": _Count(("events_no_id",), "event", "Left out, for having no id: {}."),
    "events_without_time": _Count(("events_no_time",), "event", "Left out, for having no time: {}."),
    "events_in_future": _Count(("events_future",), "event", "Left out, for being dated in the future: {}."),
    "events_without_amount": _Count(
        ("events_no_amount",), "event", "Summed as 0, for a missing or infinite amount: {}."
    ),
}


class Health(NamedTuple):
    counts: dict[str, Any]
    warnings: list[str]
    units: pa.Table
    """The units exposed in each bucket. Columns: experiment, bucket, arm, n."""


def health(tallies: pa.Table, experiment: Experiment, *, all_events_read: bool = True) -> Health:
    found: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for row in tallies.group_by(["tally", "subject", "arm"]).aggregate([("n", "sum")]).to_pylist():
        found[row["tally"]][row["subject"] or row["arm"] or ""] += int(row["n_sum"])

    def total(names: tuple[str, ...]) -> int:
        return sum(sum(found[name].values()) for name in names)

    counts: dict[str, Any] = {"units": total(UNIT_TALLIES)}
    warnings = []
    for key, (names, noun, warning) in _TOTALS.items():
        counts[key] = total(names)
        warnings += [warning.format(counted(counts[key], noun))] if counts[key] else []
    for key, ((name,), noun, warning) in _BY_SUBJECT.items():
        counts[key] = dict(sorted(found[name].items()))
        warnings += [warning.format(_by_subject(counts[key], noun))] if counts[key] else []

    units = tallies.filter(pc.is_in(tallies["tally"], pa.array(UNIT_TALLIES)))
    units = units.group_by(["experiment", "bucket", "arm"]).aggregate([("n", "sum")])
    units = units.rename_columns([name.removesuffix("_sum") for name in units.column_names])
    if not counts["units"] and not counts["unlisted_arms"]:
        filters = {"start": experiment.start, "end": experiment.end, "where": experiment.units.where}
        excluding = [key for key, given in (filters | {"as_of": experiment.units.time}).items() if given]
        cause = f", or {' or '.join(excluding)} excludes every row" if excluding else ""
        raise InputError(f"no units to analyze. {' '.join(warnings) or f'The table is empty{cause}.'}")
    warnings += check_arms(
        units, experiment, f"column {quoted(experiment.units.arm)}", list(counts["unlisted_arms"])
    )
    for events in experiment.used_events if all_events_read else ():
        if not found["events_matched"][events] and not found["events_no_amount"][events]:
            warnings.insert(
                0,
                f"No event in {quoted(events)} matches any unit, so its metrics are all 0. "
                "Check the id columns and the dates.",
            )
    return Health(counts, warnings, units)


def _by_subject(counts: dict[str, int], noun: str) -> str:
    """Subjects with the same count are named together."""
    subjects = defaultdict(list)
    for subject, count in counts.items():
        subjects[count].append(subject)
    parts = [f"{counted(count, noun)} in {listed(names)}" for count, names in subjects.items()]
    return "; ".join(parts[:8]) + ("; and more" if len(parts) > 8 else "")


def check_arms(arms: pa.Table, settings: Settings, place: str, unlisted: list[str]) -> list[str]:
    """Refuse data that holds no comparison. With several experiments, those that hold none are named."""
    by_experiment = defaultdict(set)
    for row in arms.group_by(["experiment", "arm"]).aggregate([]).to_pylist():
        by_experiment[row["experiment"]].add(row["arm"])
    seen, control = sorted(set().union(*by_experiment.values(), unlisted)), settings.control
    if control not in seen:
        raise InputError(f"no control arm {quoted(control)} in {place}; {suggestion(control, seen)}")
    if not settings.arms and seen == [control]:
        raise InputError(f"{place} has only one arm, {quoted(control)}; a comparison needs at least two")

    warnings = []
    if lacking := sorted(name for name, labels in by_experiment.items() if control not in labels):
        warnings.append(f"No control arm {quoted(control)}, and so no bounds, in {listed(lacking)}.")
    if not settings.arms and (
        alone := sorted(name for name, labels in by_experiment.items() if labels == {control})
    ):
        warnings.append(f"No arm other than control, and so no rows, for {listed(alone)}.")
    if empty := [arm for arm in settings.arms or () if arm not in seen]:
        warnings.append(f"Planned, but without any units: arm {listed(empty)}.")
    spellings = defaultdict(list)
    for arm in seen:
        spellings[arm.casefold()].append(arm)
    if alike := [arm for group in spellings.values() if len(group) > 1 for arm in group]:
        warnings.append(f"Arms that differ only by case were kept apart: {listed(alike)}.")
    return warnings
