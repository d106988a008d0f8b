"""From the measures that a user wrote, and the types of the input, to what is output."""

from collections.abc import Mapping, Sequence

from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.fields import Field
from beam_sketches.measures import config
from beam_sketches.measures.definitions import Measure, typed
from beam_sketches.measures.questions import Question
from beam_sketches.measures.shapes import Shape
from beam_sketches.measures.summary import Summary
from beam_sketches.transforms.field_types import FieldTypes
from beam_sketches.transforms.summarizing.finish import Cells
from beam_sketches.transforms.summarizing.rows import RowFormat


class SummaryOutput:
    def __init__(
        self,
        measures: Mapping[str, Measure],
        types: FieldTypes,
        *,
        group_by: Field | None = None,
        times: Sequence[str] = (),
        sketches: bool = False,
    ) -> None:
        measures = {name: _typed(name, x, types) for name, x in measures.items()}
        self.summary = Summary(measures)
        shapes: dict[str, Shape] = {}
        for name, aggregator in self.summary.by_name.items():
            assert isinstance(aggregator.query, Question)
            shapes[name] = "bytes" if sketches else aggregator.query.shape(aggregator.template)
        if sketches:
            if config.COLUMN in shapes:
                raise InvalidParameterError(
                    f"with sketches=True, the field {config.COLUMN!r} is taken; rename the measure"
                )
            shapes[config.COLUMN] = "str"
        self.rows = RowFormat(group_by, types, times, shapes)
        self.cells = Cells(self.summary, self.rows, config.to_json(measures) if sketches else None)


def _typed(name: str, measure: Measure, types: FieldTypes) -> Measure:
    try:
        return typed(measure, types.item_type(measure.field))
    except InvalidParameterError as error:
        raise InvalidParameterError(
            f"the measure {name!r} cannot take the type of the field {measure.field!r}: {error}"
        ) from None
