"""RunningSketch for YAML: the rows of an answer at each snapshot, and files to resume from."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.type_names import TYPES
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.measures.answering import Query
from beam_sketches.measures.questions import (
    ActiveKeysOf,
    BytesOf,
    HeavyHittersOf,
    KeySampleOf,
    KeysFound,
    QuantilesOf,
    Question,
)
from beam_sketches.measures.shapes import Shape, entries
from beam_sketches.measures.templates import checked_template
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitterSketch
from beam_sketches.sketches.quantile.ranks import RankSketch, check_quantiles
from beam_sketches.sketches.sparse.sketch import SparseSketch
from beam_sketches.transforms.failures import Fallible
from beam_sketches.transforms.folding.finish import Finish
from beam_sketches.transforms.hints import Element, Several
from beam_sketches.transforms.running import transform
from beam_sketches.transforms.storage.files import ReadSketches, WriteSketches
from beam_sketches.transforms.yaml.fields import ItemFields
from beam_sketches.transforms.yaml.rows import (
    ErrorHandling,
    Flatten,
    Names,
    RowTransform,
    Schema,
    listed,
    required,
    schema_of,
)

_Rows = Iterable[Sequence[object]]


class _Answer(NamedTuple):
    question: Question
    schema: Schema
    rows: Flatten
    """From the question's answer to the values of some rows."""

    def rows_of(self, sketch: AnySketch) -> list[Sequence[object]]:
        return list(self.rows(self.question(sketch)))


class RunningSketch(RowTransform):
    """At each snapshot, rows of the ``group_by`` fields, ``snapshot`` in seconds, and the answer.

    The answer has the fields of ActiveKeys, HeavyHitters or Quantiles, as suits the ``template``,
    or else is the stored ``sketch``. For an ActiveKeySketch each row also has ``whole``, which is
    false if the rows are a sample, and the number of keys as ``estimate``, ``lower`` and ``upper``.

    ``write_to`` is a prefix for the snapshots' files, and ``initial`` a pattern of files, of which
    each key's latest starts the job.
    """

    def __init__(
        self,
        *,
        template: Mapping[str, object],
        every: float,
        value: Names,
        group_by: Names = (),
        quantiles: Iterable[float] | None = None,
        write_to: str | None = None,
        initial: str | None = None,
        shards: int | None = None,
        error_handling: ErrorHandling = None,
        **options: Element,
    ) -> None:
        super().__init__(error_handling)
        if not isinstance(template, Mapping):
            raise InvalidParameterError(
                f"template must be like {{type: SparseSketch}}, not {brief(template)}"
            )
        if shards is not None and not group_by:
            raise InvalidParameterError("shards hold groups, so give group_by too")
        self._config, self._value, self._group_by = template, value, listed(group_by)
        self._quantiles = None if quantiles is None else check_quantiles(quantiles)
        self._write_to, self._initial, self._shards = write_to, initial, shards
        self._options: dict[str, Element] = options | {"every": every, "value": value}

    def expand(self, pcoll: PCollection) -> Several:
        groups, options = schema_of(pcoll, self._group_by), dict(self._options)
        schema_of(pcoll, [options[role] for role in ("weight", "time") if options.get(role)])
        fields = ItemFields(pcoll, self._value, self._config.get("key_type"))
        roles = {"key_type", "value_type"} & checked_template(self._config).parameters.keys()
        template = checked_template({**dict.fromkeys(roles, fields.item_type), **self._config})
        answer = self._answer(template, fields)

        if self._initial is not None:
            key_type = tuple(required(hint) for _, hint in groups) or None
            options["initial"] = ReadSketches(self._initial, key_type=key_type, latest=True)
        running: Fallible
        if groups:
            per_key = transform.RunningSketch.PerKey(template, group_by=self._group_by, **options)
            running = per_key if self._shards is None else per_key.with_shards(self._shards)
        else:
            running = transform.RunningSketch.Globally(template, **options)
        answers = _Answers(running, answer.rows_of, bool(groups), self._write_to)
        return self._apply(pcoll, answers, [*groups, ("snapshot", float), *answer.schema], iter)

    def _answer(self, template: AnySketch, fields: ItemFields) -> _Answer:
        if isinstance(template, RankSketch) != (self._quantiles is not None):
            raise InvalidParameterError(
                "give quantiles, such as [0.5], if and only if the template is a quantile sketch"
            )
        if self._quantiles is not None:
            [(name, hint)] = fields.schema
            kind = float if "float" in template.parameters["value_type"] else hint
            ranks = functools.partial(_rank_rows, self._quantiles, fields)
            return _Answer(QuantilesOf(self._quantiles), [("q", float), (name, kind)], ranks)
        if isinstance(template, ActiveKeySketch):
            question = KeySampleOf()
            keys, *about_all = _record(question.shape(template)).items()
            schema = [*fields.schema, *_numbers(keys[1]), *_schema(about_all)]
            return _Answer(question, schema, functools.partial(_sample_rows, fields))
        if isinstance(template, SparseSketch | HeavyHitterSketch):
            listing = ActiveKeysOf() if isinstance(template, SparseSketch) else HeavyHittersOf()
            schema = [*fields.schema, *_numbers(listing.shape(template))]
            return _Answer(listing, schema, lambda found: fields.rows(entries(found)))
        return _Answer(BytesOf(), [("sketch", bytes)], lambda stored: [(stored,)])


def _record(shape: Shape) -> Mapping[str, Shape]:
    assert isinstance(shape, Mapping)
    return shape


def _schema(shapes: Iterable[tuple[str, Shape]]) -> Schema:
    return [(name, TYPES[str(shape)]) for name, shape in shapes]


def _numbers(keys: Shape) -> Schema:
    """The fields that come with each key, in an answer that is a list of keys."""
    assert isinstance(keys, list)
    return _schema((name, shape) for name, shape in _record(keys[0]).items() if name != "key")


def _rank_rows(quantiles: list[float], fields: ItemFields, values: list[Item]) -> _Rows:
    """No values, no rows."""
    return [(q, *fields.cells(x)) for q, x in zip(quantiles, values, strict=False)]


def _sample_rows(fields: ItemFields, found: KeysFound) -> _Rows:
    return [(*row, *found[1:]) for row in fields.rows(found.keys)]


class _Answers(Fallible):
    """Outputs the values of a snapshot's rows. It is written even if its answer fails."""

    def __init__(self, running: Fallible, query: Query, keyed: bool, prefix: str | None) -> None:
        super().__init__()
        self._running, self._query, self._keyed, self._prefix = running, query, keyed, prefix

    def expand(self, pcoll: PCollection) -> Several:
        if self._dead_letters:
            snapshots, *bad = pcoll | self._running.with_exception_handling()
        else:
            snapshots, bad = pcoll | self._running, []
        if self._prefix is not None:
            _ = snapshots | WriteSketches(self._prefix)
        keyed = self._keyed
        sums = snapshots | "Sums" >> beam.Map(lambda x: (x[0], [x[1]]) if keyed else ((), [x]))
        finish = beam.ParDo(Finish(None, self._query, True, self._dead_letters))
        answers = self._step(sums, "Answer", finish, Any, bad)
        return self._result(answers | "Date" >> beam.Map(_dated), bad)


def _dated(answer: Element, time: Timestamp = beam.DoFn.TimestampParam) -> Element:
    group, rows = answer
    return [(*group, time.micros / 1e6, *row) for row in rows]
