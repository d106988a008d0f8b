"""The YAML transforms that sketch rows and output the answer."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.sketches.quantile.ranks import check_quantiles
from beam_sketches.transforms import answers, top_keys
from beam_sketches.transforms.windows import PCollection
from beam_sketches.transforms.yaml.rows import (
    ErrorHandling,
    Names,
    RowTransform,
    Schema,
    listed,
    required,
    schema_of,
)


class _Answers(RowTransform):
    def __init__(
        self,
        *,
        value: Names,
        weight: str | None = None,
        group_by: Names = (),
        error_handling: ErrorHandling = None,
        **options: Any,
    ) -> None:
        super().__init__(error_handling)
        self._value, self._weight, self._options = value, weight, options
        self._group_by = listed(group_by)

    def _answer(
        self,
        pcoll: PCollection,
        family: Any,
        schema: Schema,
        flatten: Callable[[Any], Iterable[Sequence[Any]]],
        **inferred: Any,
    ) -> Any:
        group_by, groups = self._group_by, schema_of(pcoll, self._group_by)
        schema_of(pcoll, self._weight or ())
        schema_of(pcoll, self._options.get("time") or ())
        options = inferred | self._options | {"value": self._value, "weight": self._weight}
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
        family: Any,
        numbers: Names,
        items: Any = iter,
        *,
        typed: bool = True,
    ) -> Any:
        """``items`` lists an answer as ``(key, *numbers)``."""
        fields = [(name, required(hint)) for name, hint in schema_of(pcoll, self._value)]
        single, types = isinstance(self._value, str), [hint for _, hint in fields]
        inferred = {"key_type": types[0] if single else types} if typed else {}

        def flatten(answer: Any) -> Iterator[Any]:
            return (tuple(x) if single else (*x[0], *x[1:]) for x in items(answer))

        schema = fields + [(name, int) for name in listed(numbers)]
        return self._answer(pcoll, family, schema, flatten, **inferred)


class ActiveKeys(_Answers):
    """A row for each active key: the ``group_by`` and ``value`` fields, and ``weight``."""

    def expand(self, pcoll: PCollection) -> Any:
        return self._keys(pcoll, answers.ActiveKeys, "weight", dict.items)


class HeavyHitters(_Answers):
    """A row for each heavy key: ``group_by``, ``value``, ``estimate``, ``lower`` and ``upper``."""

    def expand(self, pcoll: PCollection) -> Any:
        return self._keys(pcoll, answers.HeavyHitters, ["estimate", "lower", "upper"])


class ExactTopKeys(_Answers):
    """A row for each top key: the ``group_by`` and ``value`` fields, and ``weight``."""

    def expand(self, pcoll: PCollection) -> Any:
        return self._keys(pcoll, top_keys.ExactTopKeys, "weight", typed=False)


class Quantiles(_Answers):
    """A row for each of the ``quantiles``: the ``group_by`` fields, ``q`` and the ``value``."""

    def expand(self, pcoll: PCollection) -> Any:
        if not isinstance(self._value, str):
            raise InvalidParameterError(f"value must be one field, not {brief(self._value)}")
        if "quantiles" not in self._options:
            raise InvalidParameterError("give the quantiles to find, such as quantiles: [0.5]")
        quantiles = check_quantiles(self._options["quantiles"])
        [(name, hint)] = schema_of(pcoll, self._value)
        kind = self._options.get("value_type", "int" if required(hint) is int else "float")
        if kind not in ("int", "float"):
            raise InvalidParameterError(f"value_type must be int or float, not {brief(kind)}")
        return self._answer(
            pcoll,
            answers.Quantiles,
            [("q", float), (name, int if kind == "int" else float)],
            lambda values: zip(quantiles, values, strict=False),  # no values, no rows
            value_type=kind,
        )
