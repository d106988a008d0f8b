"""The transforms for Beam YAML's python provider: rows with a schema in, flat rows out."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_sketches.core.codecs.codec import wrong_type
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.sketches.quantile.ranks import check_quantiles
from beam_sketches.transforms import answers, debezium, top_keys, upserts
from beam_sketches.transforms.elements import field_of
from beam_sketches.transforms.failures import Fallible

__all__ = ["ActiveKeys", "ExactTopKeys", "FromDebezium", "FromUpserts", "HeavyHitters", "Quantiles"]

Names = str | Sequence[str]
Schema = list[tuple[str, Any]]
ErrorHandling = Mapping[str, str] | None

_JSON_TYPES: dict[str, Any] = {"string": str, "integer": int, "number": float, "boolean": bool}


class _RowTransform(beam.PTransform):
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
        pcoll: Any,
        transform: Fallible,
        schema: Schema,
        flatten: Callable[[Any], Iterable[Sequence[Any]]],
    ) -> Any:
        """``flatten`` turns one output of ``transform`` into the values of some rows."""
        names = [name for name, _ in schema]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InvalidParameterError(
                f"the output would have two fields named {min(repeated)!r}; rename the input's "
                "with MapToFields"
            )

        def rows(output: Any) -> Iterator[Any]:
            return (beam.Row(**dict(zip(names, x, strict=True))) for x in flatten(output))

        to_rows = beam.FlatMap(rows).with_output_types(RowTypeConstraint.from_fields(schema))
        if not self._errors:
            return pcoll | transform | "Rows" >> to_rows
        good, bad = pcoll | transform.with_exception_handling()
        errors = bad | "ErrorRows" >> beam.MapTuple(_error_row).with_output_types(
            RowTypeConstraint.from_fields([("element", str), ("msg", str), ("stack", str)])
        )
        return {"good": good | "Rows" >> to_rows, self._errors: errors}


def _error_row(element: Any, details: Any) -> Any:
    return beam.Row(element=repr(element), msg=details[1], stack="".join(details[2]))


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _schema(pcoll: Any, names: Names | None = None) -> Schema:
    types = dict(named_fields_from_element_type(pcoll.element_type))
    wanted = list(types) if names is None else _listed(names)
    for name in wanted:
        if name not in types:
            raise InvalidParameterError(f"there is no field {name!r}, only {brief(tuple(types))}")
    return [(name, types[name]) for name in wanted]


def _required(hint: Any) -> Any:
    """The type of a field when it is not null."""
    hint = beam.typehints.typehints.normalize(hint)
    others = [x for x in getattr(hint, "union_types", ()) if x is not type(None)]
    return others[0] if len(others) == 1 else hint


class _Answers(_RowTransform):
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
        self._group_by = _listed(group_by)

    def _answer(
        self,
        pcoll: Any,
        family: Any,
        schema: Schema,
        flatten: Callable[[Any], Iterable[Sequence[Any]]],
        **inferred: Any,
    ) -> Any:
        group_by, groups = self._group_by, _schema(pcoll, self._group_by)
        _schema(pcoll, self._weight or ())
        options = inferred | self._options | {"value": self._value, "weight": self._weight}
        if not group_by:
            return self._apply(pcoll, family.Globally(**options), schema, flatten)
        group = beam.Map(lambda row: (field_of(row, group_by), row))
        keyed = pcoll | "Group" >> group.with_output_types(tuple[Any, Any])
        return self._apply(
            keyed,
            family.PerKey(**options),
            groups + schema,
            lambda output: ((*output[0], *values) for values in flatten(output[1])),
        )

    def _keys(
        self, pcoll: Any, family: Any, numbers: Names, items: Any = iter, *, typed: bool = True
    ) -> Any:
        """``items`` lists an answer as ``(key, *numbers)``."""
        fields = [(name, _required(hint)) for name, hint in _schema(pcoll, self._value)]
        single, types = isinstance(self._value, str), [hint for _, hint in fields]
        inferred = {"key_type": types[0] if single else types} if typed else {}

        def flatten(answer: Any) -> Iterator[Any]:
            return (tuple(x) if single else (*x[0], *x[1:]) for x in items(answer))

        schema = fields + [(name, int) for name in _listed(numbers)]
        return self._answer(pcoll, family, schema, flatten, **inferred)


class ActiveKeys(_Answers):
    """A row for each active key: the ``group_by`` and ``value`` fields, and ``weight``."""

    def expand(self, pcoll: Any) -> Any:
        return self._keys(pcoll, answers.ActiveKeys, "weight", dict.items)


class HeavyHitters(_Answers):
    """A row for each heavy key: ``group_by``, ``value``, ``estimate``, ``lower`` and ``upper``."""

    def expand(self, pcoll: Any) -> Any:
        return self._keys(pcoll, answers.HeavyHitters, ["estimate", "lower", "upper"])


class ExactTopKeys(_Answers):
    """A row for each top key: the ``group_by`` and ``value`` fields, and ``weight``."""

    def expand(self, pcoll: Any) -> Any:
        return self._keys(pcoll, top_keys.ExactTopKeys, "weight", typed=False)


class Quantiles(_Answers):
    """A row for each of the ``quantiles``: the ``group_by`` fields, ``q`` and the ``value``."""

    def expand(self, pcoll: Any) -> Any:
        if not isinstance(self._value, str):
            raise InvalidParameterError(f"value must be one field, not {brief(self._value)}")
        if "quantiles" not in self._options:
            raise InvalidParameterError("give the quantiles to find, such as quantiles: [0.5]")
        quantiles = check_quantiles(self._options["quantiles"])
        [(name, hint)] = _schema(pcoll, self._value)
        kind = self._options.get("value_type", "int" if _required(hint) is int else "float")
        if kind not in ("int", "float"):
            raise InvalidParameterError(f"value_type must be int or float, not {brief(kind)}")
        return self._answer(
            pcoll,
            answers.Quantiles,
            [("q", float), (name, int if kind == "int" else float)],
            lambda values: zip(quantiles, values, strict=False),  # no values, no rows
            value_type=kind,
        )


class FromDebezium(_RowTransform):
    """From rows whose field ``record`` holds Debezium JSON to the ``columns`` and a ``weight``.

    ``columns`` maps names to string, integer, number or boolean.
    """

    def __init__(
        self,
        *,
        record: str,
        columns: Mapping[str, str],
        source_time: bool = False,
        trust_old_rows: bool = False,
        error_handling: ErrorHandling = None,
    ) -> None:
        super().__init__(error_handling)
        if not isinstance(columns, Mapping) or not all(x in _JSON_TYPES for x in columns.values()):
            raise InvalidParameterError(
                f"columns must map each name to one of {', '.join(_JSON_TYPES)}, "
                f"not {brief(columns)}"
            )
        self._record = record
        self._types = types = {name: _JSON_TYPES[kind] for name, kind in columns.items()}
        self._changes = debezium.FromDebezium(
            value=lambda row: [_column(row, name, kind) for name, kind in types.items()],
            source_time=source_time,
            trust_old_rows=trust_old_rows,
        )

    def expand(self, pcoll: Any) -> Any:
        _schema(pcoll, self._record)
        records = pcoll | "Record" >> beam.Map(field_of, self._record)
        schema = [(name, beam.typehints.Optional[kind]) for name, kind in self._types.items()]
        return self._apply(records, self._changes, [*schema, ("weight", int)], _with_weight)


def _column(row: Any, name: str, kind: type) -> Any:
    found = field_of(row, name)
    if found is None or type(found) is kind:
        return found
    if kind is float and type(found) is int:
        return float(found)
    advice = "correct its type in columns (decimals need decimal.handling.mode=double)"
    raise wrong_type(found, f"column {name!r}", kind.__name__, advice)


class FromUpserts(_RowTransform):
    """From upserts to the fields in ``columns``, by default all of them, and a ``weight``."""

    def __init__(
        self,
        *,
        key: Names,
        version: Names | None = None,
        deleted: str | None = None,
        columns: Names | None = None,
        error_handling: ErrorHandling = None,
    ) -> None:
        super().__init__(error_handling)
        self._key, self._version, self._deleted, self._columns = key, version, deleted, columns

    def expand(self, pcoll: Any) -> Any:
        for fields in (self._key, self._version, self._deleted):
            _schema(pcoll, fields or ())
        schema = _schema(pcoll, self._columns)
        names = [name for name, _ in schema]
        changes = upserts.FromUpserts(
            key=self._key,
            version=self._version,
            deleted=self._deleted,
            value=lambda row: field_of(row, names),  # a function, so that nulls pass
        )
        return self._apply(pcoll, changes, [*schema, ("weight", int)], _with_weight)


def _with_weight(update: Any) -> list[Any]:
    values, weight = update
    return [(*values, weight)]
