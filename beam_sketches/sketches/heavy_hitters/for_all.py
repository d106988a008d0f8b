"""ForAllHeavyHitterSketch: Theorems 3.5 and 3.6 of Cheraghchi and Nakos.

With no negative net weight, at most k = 1/threshold pools of a row reach the threshold, whatever
the input. Those pools are the outcomes of a group test. The bounds here cover every way to choose
them, and so every input at once.

The paper's prefix tree finds a list, random pools filter it, and a Reed-Solomon code gives the
estimates. The state is linear, with none of the paper's buffers for evaluating hashes.
"""

import bisect
import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.codecs.values import IntegerValues
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.errors import CapacityExceededError, InvalidParameterError
from beam_sketches.core.jit import Ints, Words
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import Scheme
from beam_sketches.grouptesting.base import Design
from beam_sketches.grouptesting.prefix_designs import PrefixTree, log_tree_failure
from beam_sketches.grouptesting.random_pools import RandomPools, log_choose
from beam_sketches.grouptesting.reed_solomon import KautzSingleton, smallest_reed_solomon
from beam_sketches.sketches.expander import digits_for
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitter, share_of
from beam_sketches.sketches.pools import add_to_pools, unsigned

_LEAST_THRESHOLD = 1e-4
# The widths of a row, as multiples of k. The sieve is the random pools that filter the tree's list.
_TREE_POOLS, _SIEVE_POOLS = 4, 8
_LIST = 3  # the filtered list has at most this many times k keys


def _most_heavy(threshold: float, universe_bits: int) -> int:
    return min(math.floor(1 / threshold + 1e-9), 1 << universe_bits)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForAllScheme(Scheme[Words]):
    """The table: a prefix tree, random pools that filter its list, and a code if it has rows."""

    threshold: float
    universe_bits: int
    estimates: bool
    failure_probability: float
    k: int
    """The most keys that can be heavy at once."""

    tree_width: int
    strays: int
    sieve_rows: int
    sieve_width: int
    code_rows: int
    code_width: int

    shape_fields = (
        "k",
        "tree_width",
        "strays",
        "sieve_rows",
        "sieve_width",
        "code_rows",
        "code_width",
    )

    def validate(self) -> None:
        parameters.fraction("threshold", self.threshold, low=_LEAST_THRESHOLD)
        parameters.integer("universe_bits", self.universe_bits, 1, 64)
        parameters.failure_probability(self.failure_probability)
        if self.estimates is not bool(self.code_rows):
            raise InvalidParameterError("estimates must be True or False, as the rows are")
        for name in () if self.estimates else ("code_rows", "code_width"):
            parameters.integer(name, getattr(self, name), 0, 0)

    @cached_property
    def codec(self) -> IntegerValues:
        return IntegerValues("int", self.universe_bits)

    @cached_property
    def designs(self) -> list[Design]:
        n, k = 1 << self.universe_bits, self.k
        seed, rows = self.seed, self.sieve_rows
        designs: list[Design] = [
            PrefixTree(
                n=n, k=k, width=self.tree_width, strays=self.strays, seed=seed, kind="for-all"
            ),
            RandomPools(n=n, k=k, rows=rows, width=self.sieve_width, seed=seed),
        ]
        if self.estimates:
            designs.append(KautzSingleton(n=n, k=k, rows=self.code_rows, width=self.code_width))
        return designs

    @cached_property
    def size(self) -> int:
        return sum(design.num_tests for design in self.designs)

    def parts(self, table: Ints) -> Iterator[tuple[Design, Ints]]:
        for design in self.designs:
            yield design, table[: design.num_tests]
            table = table[design.num_tests :]

    def add(self, table: Ints, batch: Words, weights: Ints) -> None:
        for design, counters in self.parts(table):
            add_to_pools(design, counters, batch, weights)


def _strays(n: int, k: int, failure_probability: float) -> int:
    """How many wrong prefixes the walk must allow for, whichever k pools of each row are heavy."""
    width = _TREE_POOLS * k
    rows = PrefixTree(n=n, k=k, width=width, strays=1, seed=0, kind="for-all")._tests_per_item
    allowed = math.log(failure_probability) - rows * log_choose(width, k)
    return 1 + bisect.bisect_left(
        range(1, 1 << 27),
        True,
        key=lambda x: log_tree_failure(n, k, width, x, "for-each") < allowed,
    )


def _sieve_rows(n: int, k: int, failure_probability: float) -> int:
    """Enough rows that at most _LIST · k keys pass, whichever k pools of each row are heavy."""
    too_many = _LIST * k + 1
    gain = too_many * math.log(_SIEVE_POOLS) - log_choose(_SIEVE_POOLS * k, k)
    return math.ceil((max(log_choose(n, too_many), 0) - math.log(failure_probability)) / gain)


class ForAllHeavyHitterSketch(
    LinearSketch[ForAllScheme], kind="heavy-for-all", scheme=ForAllScheme
):
    """Heavy hitters of every input at once, even one chosen by someone who knows the seed.

    Keys are the integers from 0 to ``2**universe_bits - 1``, and no net weight may be negative.
    Except with ``failure_probability`` over the seed, both queries succeed on all such inputs
    (proved for ideal hashes). Whatever the seed, an answer misses no heavy key, and that of
    ``heavy_hitters`` is right in full.

    With ``estimates`` the size grows as 1/threshold², and an update costs as 1/threshold. Without,
    the size grows as 1/threshold, and only ``candidates`` can be asked for. At a threshold of 0.01
    and 32 bits, an update with estimates changes 600 counters.
    """

    __slots__ = ()

    def __init__(
        self,
        threshold: float = 0.05,
        *,
        universe_bits: int = 32,
        estimates: bool = True,
        failure_probability: float = 1e-6,
        seed: int = 0,
    ) -> None:
        threshold = parameters.fraction("threshold", threshold, low=_LEAST_THRESHOLD)
        universe_bits = parameters.integer("universe_bits", universe_bits, 1, 64)
        failure_probability = parameters.failure_probability(failure_probability)
        n, k = 1 << universe_bits, _most_heavy(threshold, universe_bits)
        code = None
        if parameters.flag("estimates", estimates):
            try:
                code = smallest_reed_solomon(n, min(math.ceil(2 / threshold), n))
            except InvalidParameterError:
                raise InvalidParameterError(
                    f"estimates at threshold={threshold!r} would not fit in memory; raise the "
                    "threshold, or pass estimates=False"
                ) from None
        super().__init__(
            ForAllScheme(
                threshold=threshold,
                universe_bits=universe_bits,
                estimates=code is not None,
                failure_probability=failure_probability,
                seed=parameters.seed(seed),
                k=k,
                tree_width=_TREE_POOLS * k,
                strays=_strays(n, k, failure_probability / 2),
                sieve_rows=_sieve_rows(n, k, failure_probability / 2),
                sieve_width=_SIEVE_POOLS * k,
                code_rows=code.rows if code else 0,
                code_width=code.width if code else 0,
            )
        )

    def candidates(self) -> list[int]:
        """At most ``3 / threshold`` keys in rising order, with every heavy key among them."""
        return list(self._listed().tolist())

    def heavy_hitters(self) -> list[HeavyHitter]:
        """Every key with ``threshold`` of the total weight and none with half that, heaviest first.

        The bounds are certain, and under half the threshold's share apart.
        """
        if not self._scheme.estimates:
            raise InvalidParameterError(
                "this sketch has estimates=False; call candidates(), or build it with estimates"
            )
        state, keys = self._settled(), self._listed()
        *_, (code, counters) = self._scheme.parts(state.read())
        assert isinstance(code, KautzSingleton)
        # Two keys share a pool in at most ``shared`` of the code's rows. So a key's least counter
        # includes at most shared / rows of the other keys' weight, which gives its lower bound.
        shared, cut = code._digits - 1, share_of(self._scheme.threshold, state.total)
        found = []
        for part, pools in code._pools_in_batches(keys):
            for key, upper in zip(
                keys[part].tolist(), counters[pools].min(1).tolist(), strict=True
            ):
                if upper >= cut:
                    lower = upper - shared * max(state.total - upper, 0) // (code.rows - shared)
                    found.append(HeavyHitter(key, upper, lower, upper))
        return sorted(found, key=lambda hitter: -hitter.estimate)

    def _listed(self) -> Words:
        state = self._settled()
        (tree, walked), (sieve, sifted), *_ = self._scheme.parts(unsigned(state.read()))
        cut = max(share_of(self._scheme.threshold, state.total), 1)
        try:
            keys = sieve._passing(np.sort(tree._candidates(walked >= cut)), sifted >= cut)
            if len(keys) <= _LIST * tree.k:
                return keys
        except CapacityExceededError:
            pass
        raise CapacityExceededError(
            "too many keys look heavy: a net weight is negative, or this is the rare seed that "
            "fails. Give each delete its insert, or build the sketch with another seed"
        )


@table_layout.register
def _layout(scheme: ForAllScheme, key_bytes: int) -> TableLayout:
    rows = scheme.designs[0].num_tests // scheme.tree_width
    blocks = [
        HashedRows(f"a prefix tree of {rows} rows", rows, scheme.tree_width),
        HashedRows("the sieve", scheme.sieve_rows, scheme.sieve_width),
    ]
    if scheme.estimates:
        base = scheme.code_width
        name = f"a code of {digits_for(base, 1 << scheme.universe_bits)} digits in base {base}"
        blocks.append(HashedRows(name, scheme.code_rows, base))
    return TableLayout(blocks)
