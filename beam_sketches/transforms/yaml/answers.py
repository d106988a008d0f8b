"""The YAML transforms that sketch rows and output the answer."""

from datetime import datetime, timedelta

from apache_beam.pvalue import PCollection

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.sketches.quantile.ranks import check_quantiles
from beam_sketches.transforms import answers, top_keys
from beam_sketches.transforms.hints import Element, Several
from beam_sketches.transforms.yaml.fields import ItemFields
from beam_sketches.transforms.yaml.rows import (
    ErrorHandling,
    Flatten,
    Names,
    RowTransform,
    Schema,
    listed,
    schema_of,
)

_Family = type[
    answers.ActiveKeys | answers.HeavyHitters | answers.Quantiles | top_keys.ExactTopKeys
]

_VALUE_TYPES: dict[object, str] = {
    kind: kind.__name__ for kind in (int, float, datetime, timedelta)
}


class _Answers(RowTransform):
    def __init__(
        self,
        *,
        value: Names,
        weight: str | None = None,
        group_by: Names = (),
        error_handling: ErrorHandling = None,
        **options: Element,
    ) -> None:
        super().__init__(error_handling)
        self._value, self._weight, self._options = value, weight, options
        self._group_by = listed(group_by)

    def _answer(
        self,
        pcoll: PCollection,
        family: _Family,
        schema: Schema,
        flatten: Flatten,
        **inferred: Element,
    ) -> Several:
        group_by, groups = self._group_by, schema_of(pcoll, self._group_by)
        schema_of(pcoll, self._weight or ())
        schema_of(pcoll, self._options.get("time") or ())
        options = inferred | self._options
        options.update(value=self._value, weight=self._weight)
        if not group_by:
            return self._apply(pcoll, family.Globally(**options), schema, flatten)
        return self._apply(
            pcoll,
            family.PerKey(group_by=group_by, **options),
            groups + schema,
            lambda output: ((*output[0], *values) for values in flatten(output[1])),
        )

    def _keys(
        self,
        pcoll: PCollection,
        family: _Family,
        numbers: Names,
        items: Flatten = iter,
        *,
        typed: bool = True,
    ) -> Several:
        """``items`` lists an answer as ``(key, *numbers)``."""
        fields = ItemFields(pcoll, self._value, self._options.get("key_type"))
        inferred = {"key_type": fields.item_type} if typed else {}
        schema = fields.schema + [(name, int) for name in listed(numbers)]
        return self._answer(pcoll, family, schema, lambda x: fields.rows(items(x)), **inferred)


class ActiveKeys(_Answers):
    """A row for each active key: the ``group_by`` and ``value`` fields, and ``weight``."""

    def expand(self, pcoll: PCollection) -> Several:
        return self._keys(pcoll, answers.ActiveKeys, "weight", dict.items)


class HeavyHitters(_Answers):
    """A row for each heavy key: ``group_by``, ``value``, ``estimate``, ``lower`` and ``upper``."""

    def expand(self, pcoll: PCollection) -> Several:
        return self._keys(pcoll, answers.HeavyHitters, ["estimate", "lower", "upper"])


class ExactTopKeys(_Answers):
    """A row for each top key: the ``group_by`` and ``value`` fields, and ``weight``."""

    def expand(self, pcoll: PCollection) -> Several:
        return self._keys(pcoll, top_keys.ExactTopKeys, "weight", typed=False)


class Quantiles(_Answers):
    """A row for each of the ``quantiles``: the ``group_by`` fields, ``q`` and the ``value``."""

    def expand(self, pcoll: PCollection) -> Several:
        if not isinstance(self._value, str):
            raise InvalidParameterError(f"value must be one field, not {brief(self._value)}")
        if "quantiles" not in self._options:
            raise InvalidParameterError("give the quantiles to find, such as quantiles: [0.5]")
        quantiles = check_quantiles(self._options["quantiles"])
        fields = ItemFields(pcoll, self._value)
        [(name, hint)] = fields.schema
        inferred = _VALUE_TYPES.get(fields.item_type, "float")
        kind = self._options.get("value_type", inferred)
        hints = {name: each for each, name in _VALUE_TYPES.items()}
        if not isinstance(kind, str) or kind not in hints:
            raise InvalidParameterError(
                f"value_type must be int, float, datetime or timedelta, not {brief(kind)}"
            )
        return self._answer(
            pcoll,
            answers.Quantiles,
            [("q", float), (name, hint if kind == inferred == "datetime" else hints[kind])],
            # No values, no rows.
            lambda values: ((q, *fields.cells(x)) for q, x in zip(quantiles, values, strict=False)),
            value_type=kind,
        )
