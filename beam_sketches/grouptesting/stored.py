"""A design as JSON text, which is how a stored sketch records it."""

import dataclasses
import functools
import json

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.wire.frame import Unpacked
from beam_sketches.grouptesting.base import CONSTRUCTIONS, Design

MAX_TEXT = 1 << 16
_MAX_DEPTH = 32
_MAX_PARTS = 128


def to_text(design: Design) -> str:
    """An object of the design's fields, with its name under "construction"; tuples are lists."""
    return json.dumps(design, default=_fields, sort_keys=True, separators=(",", ":"))


def _fields(design: Design) -> dict[str, object]:
    fields = {field.name: getattr(design, field.name) for field in dataclasses.fields(design)}
    return fields | {"construction": design._name}


@functools.lru_cache(maxsize=64)
def from_text(text: str) -> Design:
    if len(text) > MAX_TEXT or text.count("{") > _MAX_PARTS:
        raise InvalidParameterError(
            f"a stored design has at most {_MAX_PARTS} parts in {MAX_TEXT:,} characters; "
            "stack fewer designs"
        )
    try:
        design = _revived(json.loads(text), _MAX_DEPTH)
        _ = design.guarantee  # which fails on sizes that make no sense together
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise InvalidParameterError(f"{brief(text)} is not a stored design: {error}") from None
    except RecursionError:
        design = None
    if not isinstance(design, Design) or to_text(design) != text:
        raise InvalidParameterError(f"{brief(text)} is not a stored design")
    return design


def _revived(value: Unpacked, depth: int) -> Unpacked:
    if not depth:
        raise ValueError("it is nested too deeply")
    if isinstance(value, list):
        return tuple(_revived(each, depth - 1) for each in value)
    if isinstance(value, dict):
        fields = {name: _revived(each, depth - 1) for name, each in value.items()}
        return CONSTRUCTIONS[fields.pop("construction")](**fields)
    return value
