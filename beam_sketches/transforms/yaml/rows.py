"""What the YAML transforms share: schemas, flat rows and error rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.transforms.failures import Fallible
from beam_sketches.transforms.field_types import required as required
from beam_sketches.transforms.hints import Element

Names = str | Sequence[str]
Schema = list[tuple[str, object]]
Flatten = Callable[[Any], Iterable[Sequence[object]]]
"""From one output of a transform to the values of some rows."""
ErrorHandling = Mapping[str, str] | None


class RowTransform(beam.PTransform):
    def __init__(self, error_handling: ErrorHandling) -> None:
        super().__init__()
        if error_handling is not None and (
            not isinstance(error_handling, Mapping) or set(error_handling) != {"output"}
        ):
            raise InvalidParameterError(
                f"error_handling must be {{output: NAME}}, not {brief(error_handling)}"
            )
        self._errors = error_handling and error_handling["output"]

    def _apply(
        self,
        pcoll: PCollection,
        transform: Fallible,
        schema: Schema,
        flatten: Flatten,
    ) -> PCollection | dict[str, PCollection]:
        names = [name for name, _ in schema]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InvalidParameterError(
                f"the output would have two fields named {min(repeated)!r}; rename the input's "
                "with MapToFields"
            )

        def rows(output: Element) -> Iterator[Element]:
            return (beam.Row(**dict(zip(names, x, strict=True))) for x in flatten(output))

        to_rows = beam.FlatMap(rows).with_output_types(RowTypeConstraint.from_fields(schema))
        return self._with_errors(pcoll, transform, "Rows" >> to_rows)

    def _with_errors(
        self, pcoll: PCollection, transform: Fallible, then: beam.PTransform | None = None
    ) -> PCollection | dict[str, PCollection]:
        """Apply the transform, and ``then`` to its good output. Dead letters become rows."""
        good, bad = (
            pcoll | transform.with_exception_handling()
            if self._errors
            else (pcoll | transform, None)
        )
        good = good if then is None else good | then
        if not self._errors:
            return good
        errors = bad | "ErrorRows" >> beam.MapTuple(_error_row).with_output_types(
            RowTypeConstraint.from_fields([("element", str), ("msg", str), ("stack", str)])
        )
        return {"good": good, self._errors: errors}


def _error_row(element: Element, details: tuple[type, str, list[str]]) -> Element:
    return beam.Row(element=repr(element), msg=details[1], stack="".join(details[2]))


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def schema_of(pcoll: PCollection, names: Names | None = None) -> Schema:
    types = dict(named_fields_from_element_type(pcoll.element_type))
    wanted = list(types) if names is None else listed(names)
    for name in wanted:
        if name not in types:
            raise InvalidParameterError(f"there is no field {name!r}, only {brief(tuple(types))}")
    return [(name, types[name]) for name in wanted]
