"""Find whether the values are whole numbers, cents, minutes or the like.

A light value is lost in the noise of the last level, but hundreds together are not. If the weight
that was left spread over intervals sits on the marks of some scale, then the counters of those
marks correlate with it. If it does not, they are noise.
"""

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words
from beam_sketches.sketches.quantile.intervals import Intervals
from beam_sketches.sketches.quantile.level import find_buckets
from beam_sketches.sketches.quantile.rulers import Ruler
from beam_sketches.sketches.quantile.scheme import ROWS, QuantileScheme

_SAMPLES = 512
_LEAST_SHARE = 0.65  # a scale is accepted if this share of the weight is on its marks
_SURE = 4.0  # standard deviations
_MOST_VALUES = 64  # with more values than this for each bucket, the correlation is too faint
_LEEWAY = np.array([6, 1 / 30])  # the longest and shortest step to try, in typical gaps
_NEAR = 4  # a mark's expected weight is the mean over so many steps on each side


def find_grain(scheme: QuantileScheme, table: Ints, whole: Intervals, ruler: Ruler) -> int | None:
    """The coarsest scale on whose marks most of the weight that is not placed exactly sits."""
    placed = whole.lows == whole.highs
    weights = whole.weights[~placed]
    rows, salt = scheme.rows(table, scheme.levels - 1).astype(np.float64), scheme.salts[-1]
    width = len(rows) // ROWS
    buckets, signs = find_buckets(whole.lows[placed], salt, width)
    rows -= np.bincount(buckets.ravel(), (signs * whole.weights[placed, None]).ravel(), len(rows))
    noise = float(np.mean(np.square(rows))) / ROWS
    # A row's sum of squares is that of the values' weights, which tells about how many they are.
    count = float(weights.sum()) ** 2 / max(noise * len(rows), 1)
    if not 1 <= count <= _MOST_VALUES * width:
        return None

    spread = Intervals(whole.lows[~placed], whole.highs[~placed], np.append(0, np.cumsum(weights)))
    wanted = (np.arange(0.5, _SAMPLES) / _SAMPLES * spread.total).astype(np.int64) + 1
    samples = spread.codes_at(wanted, spread.places(wanted))
    stride = _SAMPLES // 16
    sixteenth = np.sort(ruler.lengths(samples[:-stride:stride], samples[stride::stride]))[5]
    coarsest, finest = ruler.scales(min(float(sixteenth) * 16 / count, 1e300) * _LEEWAY).tolist()
    for scale in range(coarsest, finest, -1):
        marks, expected = _on_marks(spread, samples, ruler, scale)
        if not len(marks):
            continue
        # Marks vote in proportion to their expected weight, capped so that a few cannot decide.
        votes = np.minimum(expected, 2 * np.sort(expected)[len(marks) // 2])
        hoped, sure = (votes * expected).sum(), _SURE * np.sqrt(noise * np.square(votes).sum())
        buckets, signs = find_buckets(marks, salt, width)
        if (signs * rows[buckets] * votes[:, None]).sum() / ROWS > max(_LEAST_SHARE * hoped, sure):
            return scale
    return None


def _on_marks(spread: Intervals, samples: Words, ruler: Ruler, scale: int) -> tuple[Words, Floats]:
    """The marks at the samples, and the mean weight of a step near each.

    The samples favour places whose weight was estimated too high, so one step alone would not do.
    """
    below, above = ruler.around(samples, scale)
    new = np.append(True, below[1:] != below[:-1])
    marks, reach = below[new], (above - below)[new] * np.uint64(_NEAR)
    ends = np.array([marks + np.minimum(reach, ~marks), marks - np.minimum(reach, marks)])
    # Floats near zero are not evenly spaced, so there the ends are not that many steps apart.
    even = np.abs(ruler.lengths(ends[1], ends[0]) / ruler.steps[scale] - 2 * _NEAR) < _NEAR / 2
    up_to = spread.weights_up_to(ends[:, even])
    return marks[even], (up_to[0] - up_to[1]) / (2 * _NEAR)
