"""Measures as plain values: in YAML, and in the JSON that a stored summary carries."""

import dataclasses
import json
from collections.abc import Mapping

from beam_sketches.core.errors import CorruptSketchError, InvalidParameterError, brief
from beam_sketches.measures import definitions
from beam_sketches.measures.answering import Query
from beam_sketches.measures.definitions import Measure, aggregator_of

COLUMN = "measures"
"""In the rows of ``Summarize(sketches=True)``, the field that holds ``to_json``."""

Measures = Mapping[str, Measure | Mapping[str, object]]
"""By name: a measure, or its class's name under "type" and its arguments."""

_CLASSES = {cls.__name__: cls for cls in Measure.__subclasses__()}

# An answer depends on the sketch, whose bytes hold its own parameters, and on these alone.
_ASKED = {definitions.Quantiles: "quantiles", definitions.Top: "n", definitions.Sum: "value_type"}


def checked_measures(measures: Measures) -> dict[str, Measure]:
    if not isinstance(measures, Mapping) or not measures:
        raise InvalidParameterError(
            f'give the measures by name, as in {{"n": measures.Count()}}, not {brief(measures)}'
        )
    return {name: _checked(name, measure) for name, measure in measures.items()}


def _checked(name: str, given: object) -> Measure:
    if isinstance(given, Measure):
        return given
    if not isinstance(given, Mapping) or given.get("type") not in _CLASSES:
        raise InvalidParameterError(
            f"the measure {name!r} must be one of {', '.join(_CLASSES)}, not {brief(given)}; for "
            "a sketch of your own choice, give measures.Sketch(field, template)"
        )
    arguments = dict(given)
    cls = _CLASSES[arguments.pop("type")]
    try:
        return cls(**arguments)
    except TypeError as error:
        if isinstance(error, InvalidParameterError):
            raise
        known = ", ".join(field.name for field in dataclasses.fields(cls))
        raise InvalidParameterError(
            f"the measure {name!r} has {brief(arguments)}, but a {cls.__name__} takes {known}"
        ) from None


def to_json(measures: Mapping[str, Measure]) -> str:
    """What is asked of each column of sketches. This is a stored format."""
    described: dict[str, dict[str, object]] = {}
    for name, measure in measures.items():
        described[name] = {"type": type(measure).__name__}
        if argument := _ASKED.get(type(measure)):
            described[name][argument] = getattr(measure, argument)
    return json.dumps(described, separators=(",", ":"))


def questions_from_json(text: str) -> dict[str, Query]:
    """By the name of each column, the Question that ``to_json`` recorded for it."""
    try:
        found = {}
        for name, config in json.loads(text).items():
            stand_ins = {"template": {"type": "SparseSketch"}} if config["type"] == "Sketch" else {}
            found[name] = aggregator_of(
                _checked(name, {"field": name, **stand_ins, **config})
            ).query
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise CorruptSketchError(
            f"the column {COLUMN!r} holds {brief(text)}, which this release cannot read; if it is "
            "not damaged, upgrade beam-sketches"
        ) from error
    return {name: query for name, query in found.items() if query is not None}
