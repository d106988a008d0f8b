"""A search for the inputs at which QuantileSketch's decoder changes its method.

A grid of counts steps over narrow faults, which lie just to one side of such a change. So this
watches what the decoder does as an input grows, and bisects wherever two neighbours on a coarse
grid are decoded differently. It knows none of the decoder's thresholds, so it follows them.
"""

import itertools
from typing import NamedTuple
from unittest import mock

import numpy as np

from beam_sketches import QuantileSketch
from beam_sketches.sketches.quantile import tree
from beam_sketches.sketches.quantile.estimate import EstimatedDistribution

# The kth of so many values, in order. All stop abruptly at both ends.
SPACINGS = {
    "whole floats": lambda k: k + 1.0,
    "up to zero": lambda k: k - float(k[-1]),
    "cents": lambda k: 1 + k / 100,
    "squares": lambda k: 1000 + 10 * k**2,
    "random": lambda k: np.sort(np.random.default_rng(0).integers(2**62, size=len(k))),
}
WEIGHTS = ("ones", "poisson", "a third heavy", "ten giants")
LEAST_LOAD, MOST_LOAD = 0.2, 4.5
END_STEPS = 100


class Input(NamedTuple):
    epsilon: float
    failure_probability: float
    spacing: str
    weights: str
    count: int
    end_weight: int = 0
    """If not 0, the two end values each have so many hundredths of epsilon of the weight."""

    def sketch(self, seed):
        kind = float if SPACINGS[self.spacing](np.arange(2)).dtype.kind == "f" else int
        chance = self.failure_probability
        return QuantileSketch(self.epsilon, value_type=kind, failure_probability=chance, seed=seed)

    def data(self):
        """Distinct values in order, and their weights."""
        rng, weights = np.random.default_rng(1), np.full(self.count, 1000 if self.end_weight else 1)
        if self.weights == "poisson":
            weights = rng.poisson(1000, self.count)
        elif self.weights == "a third heavy":
            weights = np.where(rng.random(self.count) < 1 / 3, 1000, 100)
        elif self.weights == "ten giants":
            weights[rng.choice(self.count, 10, replace=False)] *= 10**5 * np.arange(1, 11)
        if self.end_weight:
            share = self.epsilon * self.end_weight / END_STEPS
            weights[[0, -1]] = max(weights[1:-1].sum() * share / (1 - 2 * share), 1)
        return SPACINGS[self.spacing](np.arange(self.count)), weights


class Method(NamedTuple):
    """How an input was decoded."""

    fitted: bool
    """Whether peeling left any level to the fit."""

    exact: bool
    fitted_to_the_last_level: bool
    crowded: bool
    """Whether successive levels split the same number of intervals, as they do at a limit."""

    on_a_grid: bool
    values_cut_off: int
    """Outside ``quantile(0)`` and ``quantile(1)``: none, one, or more."""


def method(case):
    sketch, (values, weights) = case.sketch(0), case.data()
    sketch.update_many(values, weights)
    with mock.patch.object(tree, "split", wraps=tree.split) as split:
        found = sketch._decoded().distribution
    salts = [call.args[1] for call in split.call_args_list]
    parents = [len(call.args[2].ids) for call in split.call_args_list]
    least, greatest = map(sketch._codec.decode, found.codes_at([1, sketch.total_weight]))
    estimated = isinstance(found, EstimatedDistribution)
    return Method(
        fitted=bool(salts),
        exact=not estimated,
        fitted_to_the_last_level=sketch._scheme.salts[-1] in salts,
        crowded=estimated and any(a == b for a, b in itertools.pairwise(parents)),
        on_a_grid=estimated and found._grain is not None,
        values_cut_off=min(int((values < least).sum() + (values > greatest).sum()), 2),
    )


def changes(case, field, grid):
    """The inputs on both sides of each change of method, as one field runs over the grid."""
    seen = {}

    def method_at(x):
        if x not in seen:
            seen[x] = method(case._replace(**{field: x}))
        return seen[x]

    sides = set()
    for start, end in itertools.pairwise(grid):
        for aspect in range(len(Method._fields)):
            low, high = start, end
            if method_at(low)[aspect] == method_at(high)[aspect]:
                continue
            while high - low > 1:
                middle = (low + high) // 2
                same = method_at(middle)[aspect] == method_at(low)[aspect]
                low, high = (middle, high) if same else (low, middle)
            sides |= {low, high}
    return [case._replace(**{field: x}) for x in sorted(sides)]


def inputs_at_changes(promise):
    """As the number of values grows, and then as the two end values gain weight."""
    width = 1 << Input(*promise, "cents", "ones", 0).sketch(0)._scheme.width_bits
    counts = np.geomspace(LEAST_LOAD * width, MOST_LOAD * width, 6).astype(int).tolist()
    found = []
    for spacing, weights in itertools.product(SPACINGS, WEIGHTS):
        found += changes(Input(*promise, spacing, weights, 0), "count", counts)
    for spacing, weights in zip(SPACINGS, itertools.cycle(["ones", "a third heavy"])):
        for count in counts[2:5]:
            case = Input(*promise, spacing, weights, count)
            found += changes(case, "end_weight", [1, END_STEPS // 2, 3 * END_STEPS // 2])
    return found
