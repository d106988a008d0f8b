"""How often SparseSketch decodes, as it holds more keys than its capacity.

The keys are random 63-bit integers with weights of both signs, at the default failure probability
of 1e-6. TRIALS has the seeds for a point: enough to find the cliff, but not to check that
probability, which is proved. A small sketch has more room, because its sizing must allow for a few
keys that collide in every row. A wrong answer stops the run.
"""

from typing import Any

import numpy as np

from beam_sketches import CapacityExceededError, SparseSketch
from benchmarks.plots.drawing import panels

TRIALS = {10: 200, 100: 200, 1000: 100, 10_000: 20}  # by capacity
COLOURS = ("#e69f00", "#009e73", "#0072b2", "#000000")
GROWTH = 1.02


def _decodes(capacity: int, count: int, seed: int) -> bool:
    rng = np.random.default_rng([count, seed])
    keys, weights = rng.integers(2**63, size=count), rng.choice([-3, -1, 1, 2], count)
    sketch = SparseSketch(capacity, seed=seed)
    sketch.update_many(keys, weights)
    try:
        answer = sketch.recover()
    except CapacityExceededError:
        return False
    if answer != dict(zip(keys.tolist(), weights.tolist(), strict=True)):
        raise AssertionError(f"a wrong answer: capacity {capacity}, {count} keys, seed {seed}")
    return True


def _curve(capacity: int, trials: int) -> dict[float, float]:
    """The percentage decoded at each load, up to the first at which none is."""
    curve: dict[float, float] = {}
    count = capacity // 2
    while 0 not in curve.values():
        decoded = sum(_decodes(capacity, count, seed) for seed in range(trials))
        curve[count / capacity] = 100 * decoded / trials
        count = capacity if count < capacity else max(count + 1, round(count * GROWTH))
    return curve


def draw() -> Any:
    figure, axes = panels(9.5, 3.6)
    for (capacity, trials), colour in zip(TRIALS.items(), COLOURS, strict=True):
        curve = _curve(capacity, trials)
        axes.plot(list(curve), list(curve.values()), color=colour, label=f"capacity {capacity:,}")
    axes.axvspan(0.5, 1, color="#eeeeee", label="guaranteed")
    axes.set(xscale="log", xlabel="Active keys / capacity", ylabel="Seeds that decode, %")
    ticks = [x for x in (0.5, 1, 1.25, 1.5, 2, 3, 4, 6, 8) if x <= axes.get_xlim()[1]]
    axes.set_xticks(ticks, [f"{x:g}" for x in ticks])
    axes.minorticks_off()
    figure.legend(loc="outside right upper")
    return figure
