"""What ``SketchStore.select`` returns: groups of rows, and the questions that they answer."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from beam_sketches.core import algebra, group_keys, parameters
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.cells import to_cell
from beam_sketches.core.codecs.key_order import sort_key
from beam_sketches.core.errors import (
    InvalidParameterError,
    SketchError,
    brief,
)
from beam_sketches.core.totals import Total
from beam_sketches.measures import config, questions
from beam_sketches.measures import further_questions as further
from beam_sketches.measures.answering import Query
from beam_sketches.measures.families import family_of
from beam_sketches.measures.questions import Question
from beam_sketches.measures.shapes import item_shape
from beam_sketches.sketches.active_keys.answers import Overlap
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.sketches.quantile.ranks import check_quantiles
from beam_sketches.store import answer_tables, columns
from beam_sketches.store.answer_tables import Answered
from beam_sketches.store.asking import answers_of, key_rows, kinds_of
from beam_sketches.store.groups import Group, Groups, joined_measures
from beam_sketches.store.layout import Timing, to_datetime
from beam_sketches.store.request import Request
from beam_sketches.store.sources import AnySource, retried

if TYPE_CHECKING:
    import pyarrow as pa


class Sum(NamedTuple):
    """A group's sums as stored sketches. Times are in microseconds since 1970."""

    key: tuple[Hashable, ...]

    start: int | None
    end: int | None
    """Its bucket; or else the span of its windows, or twice the time of its latest snapshot."""

    cells: dict[str, bytes]


class Selection:
    """Groups of a store's rows. The first question reads them, and later ones reuse their sums.

    An answer is an Arrow table with the fields of ``by``, then ``window_start`` and ``window_end``
    if ``every`` was given, then the answer, and last ``error``. That is null except in a group that
    has no answer, such as one over its capacity. A group with few updates is answered exactly.

    ``column`` names a measure. It is needed only if the question fits more than one.
    """

    def __init__(self, source: AnySource, request: Request) -> None:
        self._source, self._request = source, request
        self._read: dict[str | None, Groups] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Selection, (self._source, self._request)

    def sketches(self, column: str | None = None) -> dict[tuple[Hashable, ...], Any]:
        """``{(values of by..., the bucket's start in UTC if every): sketch}``.

        With ``every="window"`` the window's end follows its start.
        """
        found = self.answers(None, column)
        for value in found.values():
            if isinstance(value, Exception):
                raise value
        return found

    def answers(
        self, query: Query | None, column: str | None = None
    ) -> dict[tuple[Hashable, ...], Any]:
        """Like ``sketches``, with ``query(sketch)``, or the exception that it raised, for each."""
        found, name = self._sums_for(query, column)
        groups = found.in_order()
        values = _answered(query, found, name, groups).values
        return dict(zip(map(self._name_of, groups), values, strict=True))

    def to_arrow(self) -> "pa.Table":
        """The groups' sums as stored sketches, in a column for each measure, as for DuckDB."""
        found = self._groups(None)
        groups = found.in_order()
        answers = {name: _answered(questions.BytesOf(), found, name, groups) for name in found.sums}
        return answer_tables.by_group(self._request, found, groups, answers)

    def summary(self) -> "pa.Table":
        """The answers of ``Summarize``, from the rows that it made with ``sketches=True``.

        For plain sketches, it is the usual answer of their family.
        """
        found = self._groups(None)
        groups = found.in_order()
        if not found.measures and (template := _template(found, next(iter(found.sums), None))):
            if (family := family_of(template)) is None:
                raise InvalidParameterError(
                    f"a {type(template).__name__} has no summary; ask for its sketches()"
                )
            return self._by_group(family.answer_name, family.question, None)
        asked = config.questions_from_json(joined_measures(found.measures))
        answers = {x: _answered(asked[x], found, x, groups) for x in asked if x in found.sums}
        return answer_tables.by_group(self._request, found, groups, answers)

    def quantiles(self, qs: Iterable[float], column: str | None = None) -> "pa.Table":
        """``quantiles``: a list with a value for each of ``qs``, or empty if none is left."""
        return self._by_group("quantiles", questions.QuantilesOf(check_quantiles(qs)), column)

    def ranks(self, values: Iterable[object], column: str | None = None) -> "pa.Table":
        """``ranks``: a list with the fraction of the weight at or below each value."""
        return self._by_group("ranks", further.RanksOf(_listed("values", values)), column)

    def histogram(self, edges: Iterable[object], column: str | None = None) -> "pa.Table":
        """``histogram``: a list with the net weight between neighbouring edges."""
        return self._by_group("histogram", further.HistogramOf(_listed("edges", edges)), column)

    def total_weight(self, column: str | None = None) -> "pa.Table":
        """``total_weight``: the exact sum of the weights."""
        return self._by_group("total_weight", further.TotalWeightOf(), column)

    def distinct(self, column: str | None = None) -> "pa.Table":
        """``distinct``: the number of active keys."""
        return self._by_group("distinct", questions.DistinctOf(), column)

    def count(self, column: str | None = None) -> "pa.Table":
        """``estimate``, ``lower`` and ``upper``: the number of an ActiveKeySketch's keys."""
        return self._spread(further.KeyCountOf(), column)

    def active_keys(self, column: str | None = None) -> "pa.Table":
        """A row for each key: ``key``, ``weight``, and ``whole``, which is false in a sample."""
        question: Question = questions.ActiveKeysOf()
        found, name = self._sums_for(question, column)
        if isinstance(_template(found, name), ActiveKeySketch):
            question = questions.KeySampleOf()
        groups = found.in_order()
        values = list(map(key_rows, _answered(question, found, name, groups).values))
        template = _template(found, name)
        key = "any" if template is None else item_shape(template)
        answered = Answered([{"key": key, "weight": "int", "whole": "bool"}], values)
        return answer_tables.spread(self._request, found, groups, answered)

    def heavy_hitters(self, column: str | None = None) -> "pa.Table":
        """A row for each key, the heaviest first: ``key``, ``estimate``, ``lower``, ``upper``."""
        return self._spread(questions.HeavyHittersOf(), column)

    def top(self, n: int, column: str | None = None) -> "pa.Table":
        """As ``heavy_hitters``, with each group's ``n`` heaviest keys."""
        return self._spread(questions.TopOf(parameters.integer("n", n, 1, 1 << 31)), column)

    def heavy_prefixes(self, column: str | None = None) -> "pa.Table":
        """A row for each: ``prefix`` as text, ``bits``, ``estimate``, ``lower`` and ``upper``."""
        return self._spread(further.HeavyPrefixesOf(), column)

    def heavy_changes(self, column: str | None = None) -> "pa.Table":
        """A row for each key: ``key`` and ``estimate``."""
        return self._spread(questions.HeavyChangesOf(), column)

    def positives(self, column: str | None = None) -> "pa.Table":
        """A row for each ``key`` that a PoolSketch finds positive."""
        return self._spread(further.PoolItemsOf(hot=False), column)

    def hot_items(self, column: str | None = None) -> "pa.Table":
        """A row for each ``key`` that a PoolSketch finds hot."""
        return self._spread(further.PoolItemsOf(hot=True), column)

    def differences(self, column: str | None = None) -> "pa.Table":
        """A row for each key of a TableSketch: ``key`` as text, and its ``difference``."""
        return self._spread(further.DifferencesOf(), column)

    def overlap(self, other: "Selection", column: str | None = None) -> "pa.Table":
        """``both``, ``only_left`` and ``only_right``: counts of ActiveKeySketch keys, with bounds.

        The left is this selection. Groups are paired by their fields, and by their buckets if both
        have them. If only this one has, each is set against the other's whole period.
        """
        if not isinstance(other, Selection) or other._request.by != self._request.by:
            raise InvalidParameterError("overlap takes another selection with the same by")
        buckets = other._request.has_buckets
        if buckets and not self._request.has_buckets:
            raise InvalidParameterError("call overlap on the selection that has every=")

        def pairing(group: Group) -> Hashable:
            return group_keys.of_field(group.key), buckets and (group.start, group.end)

        (found, left), (_, right) = (x._key_sketches(column) for x in (self, other))
        partners = {pairing(group): sketch for group, sketch in right}
        pairs = [(group, sketch, partners.get(pairing(group))) for group, sketch in left]
        if buckets == self._request.has_buckets:
            paired = {pairing(group) for group, _ in left}
            pairs += [(x, None, sketch) for x, sketch in right if pairing(x) not in paired]
        pairs.sort(key=lambda pair: (sort_key(pair[0].key), pair[0].start))
        values = [_overlap(ours, theirs) for _, ours, theirs in pairs]
        answered = Answered(dict.fromkeys(Overlap._fields, further.ESTIMATE), values)
        return answer_tables.spread(self._request, found, [pair[0] for pair in pairs], answered)

    def split(self, most: int) -> list["Selection"]:
        """At most so many selections, of separate rows, whose sums add up to this one's."""
        requests = self._source.split(self._request, parameters.integer("most", most, 1, 1 << 20))
        return [Selection(self._source, request) for request in requests]

    def cells(self) -> Iterator[Sum]:
        """Each group's sums as bytes, which ``merge_bytes`` adds to those of another part."""
        found, timing = self._groups(None), self._source.timing()
        for group in found.in_order():
            cells = {name: to_cell(found.total(name, group).sketch()) for name in found.sums}
            if timing is Timing.TIMELESS:
                yield Sum(group.key, None, None, cells)
            elif timing is Timing.SNAPSHOTS and not self._request.has_buckets:
                yield Sum(group.key, group.end, group.end, cells)
            else:
                yield Sum(group.key, group.start, group.end, cells)

    def _groups(self, column: str | None) -> Groups:
        if None not in self._read and column not in self._read:
            self._read[column] = retried(lambda: self._added_up(column))
        return self._read.get(None) or self._read[column]

    def _added_up(self, column: str | None) -> Groups:
        found = Groups(self._request, column)
        for picked in self._source.picked(self._request):
            found.add(picked)
        if not found.in_order() and (newest := self._source.newest()) is not None:
            found.describe(newest)  # so that an empty answer has its columns, and their types
            found.learn_templates(newest)
        return found

    def _sums_for(self, query: Query | None, column: str | None) -> tuple[Groups, str | None]:
        """The groups, and the column that the query is for; None if the store has no rows."""
        found = self._groups(column)
        if column is not None:
            found.check_column(column)
        names = [name for name in found.sums if column in (None, name)]
        if isinstance(query, Question):
            held = {x: type(t) for x in names if (t := _template(found, x)) is not None}
            names = [name for name, kind in held.items() if issubclass(kind, query.kinds)]
            if held and not names:
                raise InvalidParameterError(
                    f"this question is for {kinds_of(query)}, but "
                    f"the store has {brief({name: x.__name__ for name, x in held.items()})}"
                )
        if len(names) > 1:
            raise InvalidParameterError(f"say which measure to ask: column= one of {names}")
        return found, next(iter(names), None)

    def _by_group(self, label: str, question: Question, column: str | None) -> "pa.Table":
        found, name = self._sums_for(question, column)
        groups = found.in_order()
        answers = {label: _answered(question, found, name, groups)}
        return answer_tables.by_group(self._request, found, groups, answers)

    def _spread(self, question: Question, column: str | None) -> "pa.Table":
        found, name = self._sums_for(question, column)
        groups = found.in_order()
        answered = _answered(question, found, name, groups)
        return answer_tables.spread(self._request, found, groups, answered)

    def _key_sketches(self, column: str | None) -> tuple[Groups, list[tuple[Group, Any]]]:
        found, name = self._sums_for(further.KeyCountOf(), column)
        groups = found.in_order()
        return found, list(zip(groups, _answered(None, found, name, groups).values, strict=True))

    def _name_of(self, group: Group) -> tuple[Hashable, ...]:
        times = (group.start, group.end)[: self._request.has_buckets + self._request.each_window]
        return *group.key, *map(to_datetime, times)


def _template(found: Groups, name: str | None) -> AnySketch | None:
    """One of the column's templates. A float is preferred, as its column holds integers too."""
    templates = found.sums[name].templates.values() if name is not None else ()
    return max(templates, key=lambda x: "float" in algebra.codec_of(x).name, default=None)


def _answered(
    query: Query | None, found: Groups, name: str | None, groups: Sequence[Group]
) -> Answered:
    totals: list[Total | Exception] = []
    for group in groups:
        try:
            totals.append(found.total(name or columns.SKETCH, group))
        except SketchError as error:
            totals.append(error)
    template = _template(found, name)
    if isinstance(query, Question) and template is not None:
        return Answered(query.shape(template), answers_of(query, totals))
    return Answered("any", answers_of(query, totals))


def _overlap(left: Any, right: Any) -> object:  # noqa: ANN401  (a sketch, an exception or None)
    for side in (left, right):
        if isinstance(side, Exception):
            return side
    try:
        left = right.empty_like() if left is None else left
        return left.overlap(left.empty_like() if right is None else right)
    except SketchError as error:
        return error


def _listed(name: str, values: object) -> list[object]:
    if not isinstance(values, Iterable) or isinstance(values, str | bytes):
        raise InvalidParameterError(f"{name} must be a list, not {brief(values)}")
    return list(values)
