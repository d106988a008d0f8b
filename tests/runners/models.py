"""What the transforms should give for some rows, worked out without Beam."""

from collections import Counter, defaultdict

from beam_sketches import LinearSketch, SparseSketch
from tests.runners.events import END
from tests.transforms.harness import sketch_of

SPARSE = SparseSketch(capacity=400)


def sketch(rows, template=SPARSE):
    return sketch_of(template, [row["item"] for row in rows], [row["weight"] for row in rows])


def net(rows):
    weights = Counter()
    for row in rows:
        weights[row["item"]] += row["weight"]
    return {item: weight for item, weight in weights.items() if weight}


def grouped(rows, groups_of):
    groups = defaultdict(list)
    for row in rows:
        for group in groups_of(row):
            groups[group].append(row)
    return groups


def answers(rows, places_of, answer, keyed):
    """``(place, output)``. A place is a window's span, a snapshot's time, or None."""
    groups = grouped(rows, lambda row: [(x, keyed and row["key"]) for x in places_of(row)])
    return [(x, (key, answer(own)) if keyed else answer(own)) for (x, key), own in groups.items()]


def whole(row):
    return [None]


def spans(size, period=None):
    period = period or size
    every = [(start, start + size) for start in range(period - size, END, period)]
    return lambda row: [(start, end) for start, end in every if start <= row["time"] < end]


def sessions(row):
    return [(0, 29) if row["time"] < 30 else (35, 64)]


def moments(row):
    return [moment for moment in range(10, END + 1, 10) if row["time"] < moment]


def plain(value):
    """With bytes for each sketch, and lists for tuples."""
    if isinstance(value, LinearSketch):
        return value.to_bytes()
    return [plain(x) for x in value] if isinstance(value, list | tuple) else value


class OneOf:
    def __init__(self, *choices):
        self._choices = plain(choices)

    def __eq__(self, other):
        return other in self._choices


def same(found, expected):
    """Whether two lists have the same ``plain`` members."""
    found, expected = [plain(x) for x in found], [plain(x) for x in expected]
    return len(found) == len(expected) and all(found.count(x) == expected.count(x) for x in found)
