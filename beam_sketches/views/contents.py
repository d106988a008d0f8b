"""What is shown of one sketch: the answer to its family's question.

Any answer can be shown as a table. For more, register a function for the question with ``_view``.
"""

import functools
import heapq
import math
import warnings
from collections.abc import Iterator, Mapping

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.key_order import sort_key
from beam_sketches.core.errors import CapacityExceededError, SketchError
from beam_sketches.measures import questions
from beam_sketches.measures.families import family_of
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.sketches.distinct import DistinctSketch
from beam_sketches.sketches.heavy_changes.sketch import HeavyChangeSketch
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitterSketch
from beam_sketches.sketches.quantile.ranks import AnyRankSketch
from beam_sketches.sketches.sparse.sketch import SparseSketch
from beam_sketches.views import distribution, signed, text
from beam_sketches.views import heavy_changes as changes
from beam_sketches.views.answers import Asked
from beam_sketches.views.blocks import (
    MOST_ROWS,
    Caution,
    Charts,
    Headline,
    KeyList,
    Note,
    TextTable,
    ViewBlock,
)

_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_CURVE = (0, 0.001, *(i / 400 for i in range(1, 400)), 0.999, 1)
_BINS, _SIGNED_BINS = 50, 25
_FEW_KEYS = 15
_CONFIDENCE = 0.99
_ASSUMPTION = "This assumes that every delete has its insert."


def blocks_of(sketch: AnySketch) -> list[ViewBlock]:
    """The sketch's view. What a query would raise or warn of is part of it."""
    if algebra.is_empty(sketch):
        return [Headline("Empty"), Note("Nothing was added, or all of it was deleted.")]
    if (family := family_of(sketch)) is None:
        return []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            blocks = list(_view(family.question, sketch))
        except SketchError as error:
            blocks = [Headline("No answer"), _caution(error)]
    doubts = dict.fromkeys(
        _caution(w.message) for w in caught if issubclass(w.category, RuntimeWarning)
    )
    return [*blocks[:1], *doubts, *blocks[1:]]


def _caution(problem: object) -> Caution:
    message = str(problem)
    return Caution(f"{message[:1].upper()}{message[1:]}.")


def cut_note(count: int) -> Iterator[ViewBlock]:
    if count > MOST_ROWS:
        yield Note(f"The first {MOST_ROWS:,} are listed, and {count - MOST_ROWS:,} more are not.")


def _chance(sketch: AnySketch) -> str:
    return f"with probability {text.percent(1 - sketch.parameters['failure_probability'])}"


@functools.singledispatch
def _view(question: questions.Question, sketch: AnySketch) -> Iterator[ViewBlock]:
    table = Asked("answer", question, sketch).table(question(sketch))
    rows = [list(map(text.exact, row)) for row in table.rows[:MOST_ROWS]]
    yield Headline(rows[0][0]) if table.is_single else TextTable(table.columns, rows)
    yield from cut_note(len(table.rows))


def _difference(sketch: AnyRankSketch) -> Iterator[ViewBlock]:
    yield Headline(f"A net weight of {sketch.total_weight:,}")
    yield Note(signed.promise(sketch))
    if histogram := signed.histogram(sketch, _SIGNED_BINS):
        bins = histogram.rows()
        yield TextTable(
            ("from", "below", "weight"),
            [(low, high, f"{n:+,}" if n else "0") for low, high, n in bins],
            bars=[(n, n, n) for *_, n in bins],
            whole=True,
        )
    else:
        yield Note(signed.NOTHING_FOUND)


@_view.register
def _values(_: questions.QuantilesOf, sketch: AnyRankSketch) -> Iterator[ViewBlock]:
    if signed.applies_to(sketch):
        yield from _difference(sketch)
        return
    error = sketch.parameters.get("relative_error")
    rows = distribution.quantiles(sketch, (*_QUANTILES, 0.999) if error else _QUANTILES)
    write = text.rounding((x for row in rows for x in row[1:] if x is not None), grouped=True)
    least, median, greatest = sketch.quantiles([0, 0.5, 1])
    yield Headline(f"{'Every quantile is' if least == greatest else 'Median'} {write(median)}")
    yield Note(f"{distribution.promise(sketch)} {_ASSUMPTION}")

    total = sketch.total_weight
    for end in sorted({least, greatest} & {-math.inf, math.inf}):
        yield Note(f"About {text.share_of(sketch.estimate(end), total)} is at {text.exact(end)}.")
    histogram = None if least == greatest else distribution.histogram(sketch, _BINS)
    if histogram:
        band = "value" if error else "rank"
        band += f" ±{text.percent(error or sketch.parameters['epsilon'])}"
        yield Charts(histogram, distribution.quantiles(sketch, _CURVE), band)
    yield TextTable(
        ("quantile", "value", "at least", "at most"),
        [
            [text.percent(q), *("no bound" if x is None else write(x) for x in xs)]
            for q, *xs in rows
        ],
    )
    if histogram:
        bins = histogram.rows()
        yield TextTable(
            ("from", "below", "weight", "share"),
            [(low, high, f"{n:,}", text.share_of(n, total)) for low, high, n in bins],
            bars=[(n, n, n) for *_edges, n in bins],
            folded="The histogram as a table",
        )


@_view.register
def _heavy_hitters(_: questions.HeavyHittersOf, sketch: HeavyHitterSketch) -> Iterator[ViewBlock]:
    found, total = sketch.heavy_hitters(), sketch.total_weight
    threshold = sketch.parameters["threshold"]
    yield Headline(text.counted(len(found), "heavy hitter"))
    if not found:
        yield Note(f"No key has {text.percent(threshold)} of the total weight.")
        return
    yield Note(
        f"Every key with {text.percent(threshold)} of the total weight is found, and some with as "
        f"little as {text.percent(threshold / 2)} may be. The upper bounds always hold, and the "
        f"lower ones {_chance(sketch)}. {_ASSUMPTION}"
    )
    shown = found[:MOST_ROWS]
    yield TextTable(
        ("key", "share", "estimate", "at least", "at most"),
        [
            (text.exact(key), text.share_of(weights[0], total), *(f"{n:,}" for n in weights))
            for key, *weights in shown
        ],
        bars=[(hitter.estimate, hitter.lower, hitter.upper) for hitter in shown],
    )
    yield from cut_note(len(found))


@_view.register
def _heavy_changes(_: questions.HeavyChangesOf, sketch: HeavyChangeSketch) -> Iterator[ViewBlock]:
    found = sketch.heavy_changes()
    rises = sum(change.estimate > 0 for change in found)
    directions = f": {rises:,} up, {len(found) - rises:,} down" if found else ""
    yield Headline(text.counted(len(found), "heavy change") + directions)
    yield Note(changes.extent(sketch, found))
    if shown := found[:MOST_ROWS]:
        yield Note(
            f"The list is at most {text.percent(sketch.parameters['epsilon'])} further from the "
            f"true changes, in l2, than the best list of {sketch.parameters['k']:,}, "
            f"{_chance(sketch)}."
        )
        yield TextTable(
            ("key", "estimate"),
            [(text.exact(key), f"{n:+,}") for key, n in shown],
            bars=[(n, n, n) for _key, n in shown],
        )
        yield from cut_note(len(found))


@_view.register
def _active_keys(_: questions.ActiveKeysOf, sketch: SparseSketch) -> Iterator[ViewBlock]:
    try:
        found = sketch.recover()
    except CapacityExceededError as error:
        found = error.partial
        yield Headline("Too many keys to list")
        yield _caution(error)
        if not found:
            return
        yield Note("This list is incomplete: it has only the keys that did decode.")
    else:
        yield Headline(text.counted(len(found), "active key"))
        modulus = sketch.parameters.get("modulus")
        residues = f", modulo {modulus:,}," if modulus else ""
        yield Note(f"The keys and their net weights{residues} are exact.")
    yield from _weights_of(found)


@_view.register
def _all_keys_or_a_sample(_: questions.KeySampleOf, sketch: ActiveKeySketch) -> Iterator[ViewBlock]:
    sample, count = sketch.sample(), sketch.count(confidence=_CONFIDENCE)
    if sample.whole:
        yield Headline(text.counted(len(sample), "active key"))
        yield Note("The keys and their net weights are exact.")
    else:
        yield Headline(f"About {text.counted(count.estimate, 'active key')}")
        yield Note(
            f"The true number is from {count.lower:,} to {count.upper:,}, with probability "
            f"{text.percent(_CONFIDENCE)}."
        )
        yield Caution(
            f"They are too many to list. This is a uniform sample of {len(sample):,}, each with "
            "its true net weight."
        )
    if sample:
        yield from _weights_of(sample)


def _weights_of(found: Mapping[Item, int]) -> Iterator[ViewBlock]:
    shown = heapq.nsmallest(MOST_ROWS, found.items(), key=lambda x: (-abs(x[1]), sort_key(x[0])))
    weights = set(found.values())
    if len(weights) == 1 and len(shown) > _FEW_KEYS:
        yield Note(f"Each has a weight of {weights.pop():,}.")
        yield KeyList([text.exact(key) for key, _ in shown])
    else:
        yield TextTable(
            ("key", "weight"),
            [(text.exact(key), f"{weight:,}") for key, weight in shown],
            bars=[(n, n, n) for _, n in shown] if len(weights) > 1 else (),
        )
    yield from cut_note(len(found))


@_view.register
def _distinct(_: questions.DistinctOf, sketch: DistinctSketch) -> Iterator[ViewBlock]:
    estimate, error = sketch.estimate(), sketch.parameters["relative_error"]
    lower = max(math.ceil((estimate - 1) / (1 + error)), 1)
    upper = math.floor((estimate + 1) / (1 - error))
    yield Headline(f"About {text.counted(estimate, 'active key')}")
    yield Note(f"The true number is from {lower:,} to {upper:,}, {_chance(sketch)}.")
