"""Load a spec. YAML values are kept as they were written."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from seqsql.errors import InputError
from seqsql.spec.base import Place, SpecError
from seqsql.spec.experiment import Experiment
from seqsql.text import inert, quoted

_MOST_BYTES = 1_000_000
_MOST_VALUES = 100_000


Spec = str | os.PathLike[str] | Mapping[str, Any] | Experiment


def load(spec: Spec, overrides: Mapping[str, Any]) -> Experiment:
    """The experiment in a file, a dict or an `Experiment`, with some top-level keys replaced."""
    overrides = {key: value for key, value in overrides.items() if value is not None}
    if isinstance(spec, str | os.PathLike):
        return _from_file(Path(spec), overrides)
    if isinstance(spec, Mapping):
        return Experiment(**_overridden({str(key): value for key, value in spec.items()}, overrides))
    if not isinstance(spec, Experiment):
        raise InputError(f"a spec is a path, a dict or an Experiment, not a {type(spec).__name__}")
    if not overrides:
        return spec
    experiment = Experiment(**_overridden(dict(spec), overrides))
    experiment._folder = spec._folder
    if "name" not in spec.model_fields_set | overrides.keys():
        experiment.model_fields_set.discard("name")
    return experiment


def _from_file(file: Path, overrides: Mapping[str, Any]) -> Experiment:
    shown = inert(str(file))
    reader = _Reader(shown)
    data = reader.plain(_parse(file, shown), ())
    if not isinstance(data, dict):
        raise InputError(f"{shown} is not a spec: it should hold keys such as units, control and metrics")
    is_named = data.get("name") or "name" in overrides
    data["name"] = data.get("name") or file.stem
    try:
        experiment = Experiment(**_overridden(data, overrides))
    except SpecError as error:
        if error.place and error.place[0] in overrides:
            raise
        raise InputError(f"{shown}{reader.line_of(error.place)}: {error}") from None
    experiment._folder = file.absolute().parent
    if not is_named:
        experiment.model_fields_set.discard("name")
    return experiment


def _overridden(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`rho2` and `tune_for` are two ways to set one thing, so overriding either replaces both."""
    replaced = {"rho2", "tune_for"} if {"rho2", "tune_for"} & overrides.keys() else set()
    return {key: value for key, value in keys.items() if key not in replaced} | dict(overrides)


def _parse(file: Path, shown: str) -> yaml.Node | None:
    try:
        with file.open("rb") as stream:
            content = stream.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the spec {shown}: {error.strerror}") from None
    if len(content) > _MOST_BYTES:
        raise InputError(
            f"{shown} is not a spec: it is larger than 1 MB. For a data file, use seqsql analyze"
        )
    try:
        return yaml.compose(content, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        # PyYAML's own message quotes the line, which may hold a password.
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = " ".join(filter(None, [error.context, error.problem]))
        raise InputError(f"{shown}{line}: not valid YAML: {inert(problem)}") from None
    except yaml.YAMLError:
        raise InputError(f"{shown} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    except RecursionError:
        raise InputError(f"{shown} is not a spec: it is nested too deeply") from None


class _Reader:
    """Turns YAML nodes into text, lists and dicts. YAML's own typing would make `on` true and `01` 1."""

    def __init__(self, shown: str) -> None:
        self.shown = shown
        self.lines: dict[tuple[str, ...], int] = {}
        self.values = 0

    def plain(self, node: yaml.Node | None, place: tuple[str, ...]) -> Any:
        self.values += 1
        if len(place) > 10 or self.values > _MOST_VALUES:
            raise InputError(
                f"{self.shown} is not a spec: it is nested too deeply, or an alias refers to itself"
            )
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place)
        if isinstance(node, yaml.SequenceNode):
            return [self.plain(item, (*place, str(i))) for i, item in enumerate(node.value)]
        if not isinstance(node, yaml.ScalarNode):
            return None
        blank = "" if place[:1] == ("control",) else "|~|null|Null|NULL"  # an arm may be called null
        return None if node.style is None and re.fullmatch(blank, node.value) else node.value

    def _mapping(self, node: yaml.MappingNode, place: tuple[str, ...]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            at = f"{self.shown}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(
                    f"{at}: a key should be plain text; put quotes around a value that has braces"
                )
            if key.value in own:
                raise InputError(f"{at}: {quoted(key.value)} appears twice")
            self.lines[(*place, key.value)] = key.start_mark.line + 1
            content = self.plain(value, (*place, key.value))
            if key.value != "<<":
                own[key.value] = content
                continue
            for base in content if isinstance(content, list) else [content]:
                if not isinstance(base, dict):
                    raise InputError(f"{at}: << merges only keys and values")
                merged = base | merged
        return merged | own

    def line_of(self, place: Place) -> str:
        path = tuple(map(str, place))
        while path and path not in self.lines:
            path = path[:-1]
        return f", line {self.lines[path]}" if path else ""
