"""Terms fitted to all the samples read so far, and the new terms that the remainder shows."""

import numpy as np

from beam_sketches.signals.characters import Basis, Hashing, Indices, Values
from beam_sketches.signals.samples import Sampler, energy

_BUSY = 2.5  # a bucket is decoded if its energy is this many times the lower quartile
_ALONE = 0.6  # the index read from a bucket is tried if it explains this share of its energy
_CLEAR = 4.0  # a term is kept if its energy is this many times one bucket's share of the remainder
_THREADED = 2**22  # multiplications from which a matrix product is worth BLAS's threads


def product(left: Values, right: Values) -> Values:
    """``left @ right``. A small one avoids BLAS, whose threads wake slowly on a busy machine."""
    if left.shape[0] * right.size >= _THREADED:
        return np.asarray(left @ right)
    return np.asarray(np.einsum("ij,j...->i...", left, np.ascontiguousarray(right)))


class SampleGrid:
    """The samples of one hashing.

    Each position is a row's plus a column's, so a character on the grid is the outer product of
    two short vectors, and no matrix of samples by terms is ever formed.
    """

    def __init__(self, basis: Basis, hashing: Hashing, sample: Sampler) -> None:
        self._basis, self._hashing = basis, hashing
        self.size = 1 << len(hashing.steps)
        split = (len(hashing.steps) + len(hashing.shifts).bit_length()) // 2
        self._columns = basis.span(hashing.steps[:split])
        self._rows = basis.add(hashing.shifts[:, None], basis.span(hashing.steps[split:])).ravel()
        self.samples = self.remainder = sample(basis.add(self._rows[:, None], self._columns))

    def factors(self, indices: Indices) -> tuple[Values, Values]:
        """The characters at the rows and at the columns, a term to a column of each."""
        character = self._basis.character
        return character(indices, self._rows[:, None]), character(indices, self._columns[:, None])

    def _buckets(self) -> tuple[Values, Values]:
        values = self._basis.buckets(self.remainder.reshape(-1, self.size))
        return values, (np.abs(values) ** 2).mean(axis=0)

    def peak(self) -> float:
        """The energy of the remainder's fullest bucket."""
        return float(self._buckets()[1].max())

    def candidates(self, most: int) -> Indices:
        """The indices that seem to be alone in one of the ``most`` fullest buckets."""
        values, energies = self._buckets()
        order = np.argsort(-energies)
        fullest = order[:most]
        busy = fullest[energies[fullest] > _BUSY * energies[order[self.size * 3 // 4]]]
        indices = self._hashing.locate(busy, values[:, busy])
        expected = self._basis.character(indices, self._hashing.shifts[:, None])
        explained = np.abs((values[:, busy] * expected.conj()).mean(axis=0)) ** 2
        found: Indices = indices[explained > _ALONE * energies[busy]]
        return found


def _correlate(samples: Values, rows: Values, columns: Values) -> Values:
    """The inner product of a grid's samples with each character."""
    products: Values = (product(samples, columns.conj()) * rows.conj()).sum(axis=0)
    return products


class Fit:
    """At most ``most`` terms, largest first, with least-squares coefficients."""

    def __init__(self, sample: Sampler, most: int) -> None:
        self._sample, self._most = sample, most
        self.grids: list[SampleGrid] = []
        self.indices: Indices = np.zeros(0, dtype=np.int64)
        self.coefficients: Values = np.zeros(0)

    def noise(self) -> float:
        """The energy that the terms leave unexplained."""
        return energy(np.concatenate([grid.remainder.ravel() for grid in self.grids]))

    def floor(self) -> float:
        """The energy that rounding accounts for."""
        return self._sample.rounding**2 * float((np.abs(self.coefficients) ** 2).sum())

    def exact(self) -> bool:
        return self.noise() <= self.floor()

    def extend(self, grid: SampleGrid) -> None:
        """Add a grid, then find and subtract terms for as long as that halves the remainder."""
        rows, columns = grid.factors(self.indices)
        grid.remainder = grid.samples - product(rows * self.coefficients, columns.T)
        self.grids.append(grid)
        while True:
            before = self.noise()
            found = [each.candidates(2 * self._most) for each in self.grids[-2:]]
            self._solve(np.unique(np.concatenate([self.indices, *found])))
            if self.exact() or not self.noise() < before / 2:
                return

    def drop_unconfirmed(self) -> None:
        """Keep the terms on which the last grid, alone, agrees with the fit to within a half."""
        grid = self.grids[-1]
        error = _correlate(grid.remainder, *grid.factors(self.indices)) / grid.samples.size
        self._solve(self.indices[np.abs(error) < np.abs(self.coefficients) / 2])

    def _solve(self, indices: Indices) -> None:
        """Fit these terms, drop those that do not stand clear of the remainder, and fit again."""
        factors = [grid.factors(indices) for grid in self.grids]
        # The slight ridge keeps the system solvable whatever the candidates are.
        gram: Values = np.eye(len(indices)) * 2.0**-50 * sum(g.samples.size for g in self.grids)
        target: Values = np.zeros(len(indices))
        for grid, (rows, columns) in zip(self.grids, factors, strict=True):
            gram = gram + product(rows.conj().T, rows) * product(columns.conj().T, columns)
            target = target + _correlate(grid.samples, rows, columns)
        kept = np.arange(len(indices))
        while True:
            self.coefficients = np.linalg.solve(gram[np.ix_(kept, kept)], target[kept])
            for grid, (rows, columns) in zip(self.grids, factors, strict=True):
                fitted = product(rows[:, kept] * self.coefficients, columns[:, kept].T)
                grid.remainder = grid.samples - fitted
            energies = np.abs(self.coefficients) ** 2
            least = max(_CLEAR * self.noise() / self.grids[-1].size, self.floor())
            order = np.argsort(-energies)[: min(self._most, int((energies > least).sum()))]
            if len(order) == len(kept):
                self.indices, self.coefficients = indices[kept[order]], self.coefficients[order]
                return
            kept = kept[order]
