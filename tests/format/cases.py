"""What the stored files hold. A new kind, type or construction needs a new name here."""

import math
import re
from collections import Counter
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from functools import partial
from ipaddress import ip_address
from typing import NamedTuple
from uuid import UUID

import numpy as np

import beam_sketches as bs
from beam_sketches import grouptesting as gt
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS
from beam_sketches.core.counters import Counters
from beam_sketches.grouptesting.coded_pools import coded_pools
from beam_sketches.grouptesting.noisy_pools import noisy_pools
from beam_sketches.grouptesting.prefix_designs import prefix_tree
from beam_sketches.grouptesting.random_pools import random_pools
from beam_sketches.signals import OneBitSensor
from beam_sketches.sketches.expander import ExpanderScheme
from beam_sketches.sketches.sums import SumSketch
from tests.format import answers

SEED = 2**64 - 2


class Case(NamedTuple):
    make: Callable
    updates: list
    expect: Callable
    """From an empty sketch and the net weights, or else from nothing, to the answers."""

    def answers(self):
        if isinstance(self.expect, partial):
            return self.expect()
        net = Counter()
        for item, weight in self.updates:
            net[item] += Fraction(weight) if isinstance(weight, float) else weight
        return self.expect(self.make(), {item: weight for item, weight in net.items() if weight})


def weighted(items, weights=(5, 1, 9, 2, 7, 3)):
    """The last item comes and goes."""
    *kept, gone = items
    return [(gone, -4), *((x, weights[i % len(weights)]) for i, x in enumerate(kept)), (gone, 4)]


def integers(name):
    limits = np.iinfo(np.int64 if name == "int" else name)
    return [int(limits.min), int(limits.max), 1, 100, int(limits.max) // 7, 42]


def floats(name):
    limits = np.finfo(FLOATS[name])
    tiny, large = float(limits.smallest_subnormal), float(limits.max) / 4
    return [-math.inf, -0.0, -2.75, 3 * tiny, 1.0078125, large, math.inf, 300.0, -tiny, 0.1]


SIGNED = (5, -1, 2**40, -(2**61), 1, 3)
TEXTS = ["", "a", "a\0", "é語", "7 bytes", "8 bytes.", "/a/path/of/more/than/three/limbs", "gone"]
KEYS = {name: integers(name) for name in INTEGERS} | {
    "str": TEXTS,
    "bytes": [b"", b"\xff", b"\0", b"\1", bytes(range(14)), b"gone"],
    "uuid": [UUID(int=0), UUID(int=2**128 - 1), UUID(int=3**80), UUID(int=1)],
    "(str,int16,bytes)": [("", -1, b""), ("é", 2, b"\xff\0"), ("ab", 3, b"c"), ("a", 3, b"bc")],
    "(uint8,uuid)": [(255, UUID(int=3**80)), (0, UUID(int=1)), (1, UUID(int=2))],
}
NOON = datetime(2024, 2, 29, 12, 0, 1, 500)
ZONED = NOON.replace(tzinfo=timezone(timedelta(hours=5, minutes=30)))
V4 = [ip_address(x) for x in ("0.0.0.0", "10.1.2.3", "255.255.255.255", "192.0.2.1")]
V6 = [ip_address(x) for x in ("::", "::ffff:10.1.2.3", "2001:db8::1", "ff02::2")]
KEYS |= {name: floats(name)[:4] + floats(name)[5:9] for name in FLOATS} | {
    "bool": [True, False, True],
    "decimal": list(map(Decimal, ["1.10", "-0.00", "12E+3", "-5E-9", "-Infinity", "7"])),
    "date": [date.min, date.max, date(2024, 2, 29), date(1969, 12, 31)],
    "datetime": [datetime.min, datetime.max, NOON, ZONED, datetime(1969, 12, 31)],
    "ipv4": V4,
    "ipv6": V6,
    "ip": V4 + V6,
    "int|None": [None, 0, -1, 5],
    "str|None": ["", None, "\0", "é"],
    "(decimal,ip|None,date|None,bool)|None": [
        (Decimal("2.50"), V4[1], date(2024, 2, 29), True),
        None,
        (Decimal(0), None, None, False),
        (Decimal(-1), V6[2], None, True),
        (Decimal(9), None, None, True),
    ],
}
DURATIONS = [timedelta(0), -timedelta(0, 0, 1), timedelta(10**8), timedelta(0, 90), timedelta(1)]
NUMBERS = {name: integers(name) for name in INTEGERS} | {name: floats(name) for name in FLOATS}
NUMBERS["timedelta"] = DURATIONS
VALUES = NUMBERS | {"datetime": [datetime.min, datetime.max, NOON, datetime(1969, 1, 1), NOON]}
SUMMANDS = [0.1, -(2**70), Decimal("19.99"), 1e300, 7, 5e-324, Decimal("-3E+40"), -2.5, 11]

CELLS = [
    *(None, "é", "12", "", b"\xff", UUID(int=3**80), True, False, math.nan, math.inf, -math.inf),
    *(0, -0.0, 1200, -7, 2**70, 0.1, 1e22, -5e-324, Decimal("1.50"), Decimal("-12E+3")),
    *(date(1969, 7, 20), NOON, ZONED, datetime(2020, 1, 1), time(1, 2, 3, 4), -timedelta(0, 1, 1)),
    *([], [1, None, ["1.0"]], {"a": 1, "b": None, "c": {"7": "true"}}),
]
SPELLINGS = [
    *("007", "+44", "12e3", "0e3", "0e+3", "1e3", "1e1000", "-1.50E-7", ".5", "5.", "-0", "-", "."),
    *("TRUE", "tRUE", "-true", "-NaN", "-Infinity", "inf", "2023-02-29", "2024-02-29", "24:00"),
    *("12:30", "12:30:01.123456789", "2024-02-29T00:00", "2024-02-29 00:00:00.000000001"),
    *("2024-02-29 00:00Z", "2024-02-29 12:00 UTC", "2024-02-29T12:00 -0530", "2024-02-29 01:00+02"),
]
CELL_ROWS = [({"id": i, "cell": x, "skip": i}, 1) for i, x in enumerate(CELLS)]
SPELLED_ROWS = [({"id": str(i), "cell": x}, 1) for i, x in enumerate(CELLS + SPELLINGS)]
KEYED_ROWS = [
    ({"é": "a", "day": date(2024, 1, 2), "x": 1, "other": 1}, 1),
    ({"é": "a", "day": date(2024, 1, 2), "x": 1.0, "other": 2}, -1),
    ({"é": "b", "day": None, "x": 1}, 1),
    ({"é": 1.5, "day": NOON, "x": 1}, -1),
    ({"é": b"c", "day": UUID(int=7), "x": 1}, 1),
    ({"é": b"c", "day": UUID(int=7), "x": 2}, -1),
]

DESIGNS = {
    "bit_test": lambda: gt.bit_test(2**64),
    "bch": lambda: gt.bch_separable(10**6),
    "kautz_singleton": lambda: gt.kautz_singleton(10**6, 3),
    "porat_rothschild": lambda: gt.porat_rothschild(20_000, 3),
    "one-digit": lambda: gt.kautz_singleton(12, 3),
    "explicit_tree": lambda: gt.explicit_disjunct(2**24, 2),
    "random-pools": lambda: random_pools(5000, 3, seed=SEED),
    "noisy-pools": lambda: noisy_pools(
        5000, 3, errors=(1, 1), extra_items=0, kind="for-each", failure_probability=1e-6, seed=SEED
    ),
    "prefix-tree": lambda: prefix_tree(2**31, 4, failure_probability=1e-6, seed=SEED),
    "sifted-tree": lambda: gt.for_each(2**64, 3, seed=SEED),
    "square-root": lambda: gt.square_root(2**29, 3, seed=SEED),
    "noisy-tree": lambda: gt.error_correcting(2**33, 3, false_negatives=1, seed=SEED),
    "noisy-groups": lambda: gt.error_correcting(2**14, 3, group_size=2, guarantee="for-each"),
    "coded-pools": lambda: coded_pools(
        2**45, 3, errors=(1, 20), kind="for-all", failure_probability=1e-6, seed=SEED
    ),
    "bitmasked": lambda: gt.bitmasked_disjunct(10**6, 3),
    "bitmasked-counted": lambda: gt.bitmask(gt.for_each(5000, 2, seed=SEED)),
    "stack": lambda: gt.stack(gt.list_disjunct(10**6, 3), gt.kautz_singleton(10**6, 3)),
    "repeat": lambda: gt.repeat(gt.kautz_singleton(1000, 2), false_positives=1, false_negatives=1),
}


def _pools(make_design):
    design = make_design()
    items = [design.n - 1, design.n // 3, 0][: design.k]
    return Case(lambda: bs.PoolSketch(make_design()), weighted([*items, 1]), answers.positives)


def _powered_expander():
    """Sizing takes several powers only for sketches too large to keep here."""
    fields = bs.ExpanderSketch(4, universe_bits=13, guarantee="explicit").parameters
    scheme = ExpanderScheme(**fields, layers=20, alphabet=31, powers=2)
    return bs.ExpanderSketch._of(Counters(scheme))


def sketches():
    """By name. The case that has a kind's own name also stands for it in tests of sizing."""

    def case(cls, updates, expect, *arguments, **options):
        return Case(partial(cls, *arguments, seed=SEED, **options), updates, expect)

    def table(updates, differences, key, **options):
        expect = partial(answers.differences, *differences)
        return case(bs.TableSketch, updates, expect, key, capacity=len(updates), **options)

    texts, signed_texts = weighted(TEXTS), weighted(TEXTS, SIGNED)
    words = weighted([0, 2**20 - 1, 5**8, 77, 9])
    signed_words = weighted([0, 2**13 - 1, 5**5, 77, 9], SIGNED)
    many = [(i * i, i % 5 - 2) for i in range(400)]
    spread = [((i * 7919 % 1000 - 300) / 8, 1 + i % 3) for i in range(60)]
    zoned = weighted([ZONED, NOON.replace(tzinfo=UTC), datetime(1, 1, 1, tzinfo=UTC), ZONED])
    sparse = partial(case, bs.SparseSketch, expect=answers.recovered)
    active = partial(case, bs.ActiveKeySketch, expect=answers.recovered, capacity=8, sample_size=20)
    expander = partial(case, bs.ExpanderSketch, signed_words, answers.recovered, 4)
    for_all = partial(case, bs.ForAllHeavyHitterSketch, words, answers.heavy_hitters, 0.25)
    subset_sums = partial(case, bs.RandomSubsetSums, expect=answers.quantiles, epsilon=0.2)
    quantile = partial(case, bs.QuantileSketch, expect=answers.quantiles, epsilon=0.05)
    relative = partial(case, bs.RelativeQuantileSketch, expect=answers.relative_quantiles)
    heavy = partial(case, bs.HeavyHitterSketch, expect=answers.heavy_hitters, threshold=0.15)
    changes = partial(case, bs.HeavyChangeSketch, expect=answers.changes)
    keyed = [["b", None]], [[1.5, NOON]], [[b"c", UUID(int=7)]]
    cases = {
        "sparse": sparse(many, capacity=400),
        "sparse-empty": sparse([]),
        "table": table(CELL_ROWS, (list(range(len(CELLS))), [], []), "id", ignore="skip"),
        "table-parsed": table(
            SPELLED_ROWS, (list(range(len(SPELLED_ROWS))), [], []), "id", parse_text=["id", "cell"]
        ),
        "table-keys": table(KEYED_ROWS, keyed, ["é", "day"], columns=["x"]),
        "distinct": case(bs.DistinctSketch, many, answers.distinct, 0.2),
        "distinct-str": case(bs.DistinctSketch, signed_texts, answers.distinct, key_type=str),
        "compact-distinct": case(bs.DistinctSketch, many, answers.distinct, 0.2, compact=True),
        "active-keys": active(many, capacity=400),
        "active-keys-sampled": active(many, expect=answers.sampled, failure_probability=0.01),
        "heavy-hitters": heavy(texts, key_type=str),
        "heavy-hitters-int": heavy(weighted(KEYS["int"])),
        "heavy-hitters-ip": heavy(weighted([None, *V4[:2], *V6]), key_type="ip|None"),
        "heavy-changes": changes(weighted(TEXTS, (5, -1, 900, -70)), k=8, key_type=str),
        "heavy-changes-trees": changes(weighted(KEYS["int"], (5, -9)), k=90, epsilon=0.9),
        "quantile": quantile(spread),
        "quantile-zoned": quantile(zoned, value_type=datetime),
        "relative": relative(spread),
        "subset-sums": subset_sums(words, universe_bits=20),
        "subset-sums-int16": subset_sums(weighted(NUMBERS["int16"]), value_type=np.int16),
        "subset-sums-exact": subset_sums(weighted(NUMBERS["uint8"]), value_type=np.uint8),
        "expander": case(bs.ExpanderSketch, signed_words, answers.recovered, 16, universe_bits=64),
        "expander-explicit": expander(universe_bits=16, guarantee="explicit"),
        "expander-mod-2": expander(universe_bits=13, modulus=2),
        "expander-mod-large": expander(universe_bits=13, modulus=2**62 - 57),
        "expander-powers": Case(_powered_expander, signed_words, answers.recovered),
        "sum": case(SumSketch, weighted(SUMMANDS, (5, -1, 2**40, -3)), answers.exact_sum),
        "sum-infinite": case(SumSketch, weighted(floats("float")), answers.exact_sum),
        "pools": _pools(lambda: gt.for_each(40_000, 8)),
        "heavy-for-all": for_all(universe_bits=20),
        "heavy-for-all-list": for_all(universe_bits=20, estimates=False),
    }
    for name, keys in KEYS.items():
        label = "-".join(re.findall(r"\w+", name.lower()))
        cases[f"sparse-{label}"] = sparse(weighted(keys, SIGNED), capacity=8, key_type=name)
        if name in ("int", "int8", "uint64", "float32", "date", "ip", "str", "int|None"):
            cases[f"active-keys-{label}"] = active(weighted(keys, SIGNED), key_type=name)
    pairs = weighted([(255, True), (0, None), (1, False)], SIGNED)
    cases["active-keys-pair"] = active(pairs, key_type="(uint8,bool|None)")
    for name, values in VALUES.items():
        cases[f"quantile-{name}"] = quantile(weighted(values), value_type=name)
    for name, values in NUMBERS.items():
        cases[f"relative-{name}"] = relative(weighted(values), value_type=name)
    return cases | {f"pools-{name}": _pools(make) for name, make in DESIGNS.items()}


def sensors():
    entries = [(2**20 - 1, 0.1), (5, 1e30), (5, -1e30), (77, -0.25), (77, 2**-70)]
    return {
        f"one-bit-{promise}": Case(
            partial(OneBitSensor, 2**20, 2, error=0.9, guarantee=promise, seed=SEED),
            entries,
            answers.direction,
        )
        for promise in ("noisy", "for-each", "for-all", "exact-support")
    }
