"""The functions that DuckDB calls, each with a column for every argument."""

from collections.abc import Callable, Hashable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.core.errors import CapacityExceededError, InvalidParameterError
from beam_sketches.core.jit import Ints
from beam_sketches.core.totals import Total
from beam_sketches.measures import further_questions as further
from beam_sketches.measures import questions
from beam_sketches.measures.questions import Question
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.sketches.quantile.ranks import check_quantiles
from beam_sketches.store.asking import answers_of, key_rows
from beam_sketches.store.sums import GroupSums

_HITTERS = "STRUCT(key VARCHAR, estimate BIGINT, lower BIGINT, upper BIGINT)[]"
_KEYS = "STRUCT(key VARCHAR, weight BIGINT, whole BOOLEAN)[]"


def _totals(cells: pa.Array, groups: Ints, count: int) -> list[Total | None]:
    sums = GroupSums()
    sums.add_column(cells, groups)
    return list(map(sums.total, range(count)))


def _merged(lists: pa.ChunkedArray) -> pa.Array:
    column = lists.combine_chunks()
    sizes = column.value_lengths().fill_null(0).to_numpy()
    totals = _totals(column.flatten(), np.repeat(np.arange(len(column)), sizes), len(column))
    return pa.array(_raising(answers_of(questions.BytesOf(), totals)), pa.large_binary())


def _asked(cells: pa.ChunkedArray, ask: Callable[[Total, int], Question | None]) -> list[Any]:
    """For each row, the answer to ``ask(its total, its place)``, or None."""
    totals = _totals(cells, np.arange(len(cells)), len(cells))
    alike: dict[Hashable, tuple[Question, list[int]]] = {}
    for place, total in enumerate(totals):
        if total is not None and (question := ask(total, place)) is not None:
            alike.setdefault((type(question), *vars(question).values()), (question, []))[1].append(
                place
            )
    found: list[Any] = [None] * len(totals)
    for question, places in alike.values():
        for place, answer in zip(
            places, answers_of(question, [totals[x] for x in places]), strict=True
        ):
            found[place] = answer
    return found


def _raising(answers: list[Any]) -> list[Any]:
    for answer in answers:
        if isinstance(answer, Exception):
            raise answer
    return answers


def _plain(question: Question, kind: type) -> Callable[[pa.ChunkedArray], pa.Array]:
    def function(cells: pa.ChunkedArray) -> pa.Array:
        answers = _raising(_asked(cells, lambda *_: question))
        values = [None if answer is None else kind(answer) for answer in answers]
        return pa.array(values, pa.int64() if kind is int else pa.float64())

    return function


def _quantiles(cells: pa.ChunkedArray, fractions: pa.ChunkedArray) -> pa.Array:
    asked = [
        qs and questions.QuantilesOf(tuple(check_quantiles(qs))) for qs in fractions.to_pylist()
    ]
    answers = _raising(_asked(cells, lambda _, place: asked[place] or None))
    values = [None if answer is None else list(map(_number, answer)) for answer in answers]
    return pa.array(values, pa.list_(pa.float64()))


def _number(value: float | datetime | timedelta) -> float:
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).timestamp()
    return value.total_seconds() if isinstance(value, timedelta) else float(value)


def _active_keys(cells: pa.ChunkedArray) -> pa.Array:
    """A sketch that is too full to give any key gives one entry, of nulls and ``whole`` false."""

    def ask(total: Total, _: int) -> Question:
        samples = isinstance(total.template, ActiveKeySketch)
        return questions.KeySampleOf() if samples else questions.ActiveKeysOf()

    answers = [
        [(None, None, False)] if isinstance(x, CapacityExceededError) else key_rows(x)
        for x in _asked(cells, ask)
    ]
    return _records(answers, {"weight": "int64", "whole": "bool"})


def _heavy_hitters(cells: pa.ChunkedArray) -> pa.Array:
    return _hitters(_asked(cells, lambda *_: questions.HeavyHittersOf()))


def _top(cells: pa.ChunkedArray, counts: pa.ChunkedArray) -> pa.Array:
    sizes = counts.to_pylist()
    if any(n is not None and n < 1 for n in sizes):
        raise InvalidParameterError("sketch_top takes a number of keys of 1 or more")
    return _hitters(_asked(cells, lambda _, place: sizes[place] and questions.TopOf(sizes[place])))


def _hitters(answers: list[Any]) -> pa.Array:
    return _records(answers, dict.fromkeys(("estimate", "lower", "upper"), "int64"))


def _records(answers: Sequence[Any], fields: dict[str, str]) -> pa.Array:
    """Lists of records, each of a key and then of these fields."""
    values = [
        answer and [(None if key is None else str(key), *rest) for key, *rest in answer]
        for answer in _raising(list(answers))
    ]
    return pa.array(values, pa.list_(pa.struct([("key", pa.string()), *fields.items()])))


FUNCTIONS: dict[str, tuple[Callable[..., pa.Array], list[str], str]] = {
    "sketch_merge_list": (_merged, ["BLOB[]"], "BLOB"),
    "sketch_quantiles": (_quantiles, ["BLOB", "DOUBLE[]"], "DOUBLE[]"),
    "sketch_active_keys": (_active_keys, ["BLOB"], _KEYS),
    "sketch_heavy_hitters": (_heavy_hitters, ["BLOB"], _HITTERS),
    "sketch_top": (_top, ["BLOB", "BIGINT"], _HITTERS),
    "sketch_distinct": (_plain(questions.DistinctOf(), int), ["BLOB"], "BIGINT"),
    "sketch_count": (_plain(further.TotalWeightOf(), int), ["BLOB"], "BIGINT"),
    "sketch_sum": (_plain(questions.SumOf(), float), ["BLOB"], "DOUBLE"),
    "sketch_mean": (_plain(questions.MeanOf(), float), ["BLOB"], "DOUBLE"),
}
"""By name: the function, the SQL types of its arguments, and that of its result."""
