"""Read a user's function or array, and check what comes back."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.signals.characters import Indices, Values

Signal = Callable[[Indices], ArrayLike] | ArrayLike


def energy(values: Values) -> float:
    """The mean squared magnitude."""
    return float((np.abs(values) ** 2).sum()) / max(values.size, 1)


class Sampler:
    """Gives samples in multiples of ``unit``, so that their squares stay within a float's range.

    ``rounding`` is the relative error to expect of exact samples of the type that f returns.
    """

    def __init__(self, f: Signal, n: int) -> None:
        self.unit = 0.0  # set by the first sample that is not zero
        self.rounding = 2.0**-44
        self._read: Callable[[Indices], Any]
        if callable(f):
            self._read = f
            return
        array = np.asanyarray(f)
        if array.shape != (n,):
            given = f"an array of shape {array.shape}" if array.ndim else brief(f)
            raise InvalidParameterError(
                f"f must be a function of an array of positions, or {n:,} samples, not {given}"
            )
        self._read = array.__getitem__

    def __call__(self, positions: Indices) -> Values:
        values = np.asanyarray(self._read(positions.flatten()))
        if values.shape != (positions.size,) or values.dtype.kind not in "biufc":
            raise InvalidParameterError(
                f"f must give one number for each position: for {positions.size:,} positions it "
                f"gave shape {values.shape} and type {values.dtype}"
            )
        bad = np.ma.getmaskarray(values) | ~np.isfinite(np.asarray(values))
        if bad.any():
            first = int(bad.argmax())
            raise InvalidParameterError(
                f"f must be finite, but at position {positions.flat[first]} it is {values[first]}"
            )
        if values.dtype.kind in "fc":
            self.rounding = max(self.rounding, 2 * float(np.finfo(values.dtype).eps))
        samples = np.asarray(values, dtype=complex if values.dtype.kind == "c" else float)
        if not self.unit and samples.any():
            self.unit = 2.0 ** max(math.frexp(np.abs(samples).max())[1] - 1, -1000)
        return np.reshape(samples / (self.unit or 1.0), positions.shape)
