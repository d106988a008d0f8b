"""What the fuzzer runs. A target may return or raise a SketchError; all else is a finding."""

import contextlib
import functools
import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import mmh3
import msgpack
import numpy as np

import beam_sketches as bs
from beam_sketches import grouptesting as gt
from beam_sketches.core.codecs.keys import KeyCodec
from beam_sketches.core.counters import extended
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.wire import packing
from beam_sketches.grouptesting.coded_pools import coded_pools
from beam_sketches.grouptesting.noisy_groups import noisy_groups
from beam_sketches.grouptesting.noisy_pools import noisy_pools
from beam_sketches.grouptesting.noisy_tree import noisy_tree
from beam_sketches.grouptesting.random_pools import random_pools
from beam_sketches.signals import OneBitSensor, one_bit
from beam_sketches.sketches.quantile.ranks import RankSketch
from beam_sketches.sketches.sums import SumSketch
from beam_sketches.views import page
from beam_sketches.views.contents import blocks_of
from tests.core.wire.test_frame import framed, head_and_body
from tests.fuzz.choices import Choices
from tests.sketches.cases import CASES, Case, a_duration, a_float, a_row, a_short, an_int

MAX_NBYTES = 1 << 22

_QUERIES = {
    "recover": [()],
    "sample": [()],
    "count": [(), (bool,)],
    "sum_weights": [(bool,)],
    "differences": [()],
    "heavy_hitters": [()],
    "heavy_prefixes": [()],
    "top": [(3,)],
    "heavy_changes": [()],
    "l2_norm": [()],
    "candidates": [()],
    "positives": [()],
    "hot_items": [()],
    "quantiles": [([0, 1e-9, 0.5, 1],)],
    "rank": [(0,), (1e300,), (datetime(2020, 1, 1, tzinfo=UTC),)],
    "histogram": [([-1, 0, 2**70],)],
}


@contextlib.contextmanager
def refusal_allowed():
    try:
        yield
    except bs.SketchError as error:
        if isinstance(error.__cause__, MemoryError):  # more than MAX_NBYTES can explain
            raise


@functools.cache
def designs():
    """At least one of every construction."""
    noise = {"errors": (1, 1), "extra_items": 0, "kind": "for-all", "failure_probability": 0.1}
    few, many = (noisy_pools(5000, k, seed=0, **noise) for k in (1, 3))
    return [
        gt.bit_test(2**64),
        gt.bch_separable(40_000),
        gt.kautz_singleton(40_000, 3),
        gt.kautz_singleton(2**40, 4),
        gt.porat_rothschild(40_000, 3),
        gt.explicit_disjunct(2**24, 2),
        gt.bitmasked_disjunct(40_000, 2),
        gt.bitmask(gt.for_each(40_000, 2)),
        gt.for_each(2**64, 3),
        gt.disjunct(40_000, 2),
        gt.square_root(2**32, 3),
        gt.stack(gt.list_disjunct(40_000, 2), gt.bch_separable(40_000)),
        gt.repeat(gt.kautz_singleton(40_000, 2), false_positives=1, false_negatives=1),
        random_pools(40_000, 2),
        coded_pools(40_000, 2, errors=(1, 4), kind="for-all", failure_probability=0.1, seed=0),
        many,
        noisy_tree(many, 0.1),
        noisy_groups(many, noisy_tree(few, 0.1), 0.1),
    ]


@functools.cache
def cases():
    pools = [
        Case("pools", functools.partial(bs.PoolSketch, design), lambda rng: rng.randrange(5000))
        for design in designs()
    ]
    two_keys = Case("table", functools.partial(bs.TableSketch, ["id", "name"], capacity=9), a_row)
    listing = functools.partial(bs.ForAllHeavyHitterSketch, 0.3, universe_bits=16, estimates=False)
    durations = functools.partial(bs.RelativeQuantileSketch, value_type=timedelta)
    visits = [
        Case("visits", functools.partial(make, key_type="(ip|None,date,float,bool|None)"), _a_visit)
        for make in (bs.SparseSketch, bs.HeavyHitterSketch)
    ]
    overfull = functools.partial(bs.ActiveKeySketch, 1, sample_size=1, failure_probability=0.5)
    visits.append(Case("active-shorts", functools.partial(overfull, key_type="int16"), a_short))
    others = two_keys, Case("heavy-for-all", listing, a_short), Case("ms", durations, a_duration)
    return [*CASES, *pools, *others, *visits, Case("sum", SumSketch, _a_number)]


def _a_number(rng):
    return rng.choice([an_int(rng), a_float(rng), Decimal(an_int(rng)) / 100])


def _a_visit(rng):
    address = rng.choice([None, "10.0.0.1", "2001:db8::1"])
    return address, date(2024, 5, rng.randint(1, 31)), rng.random(), rng.choice([None, True])


@functools.cache
def _stored(place, count):
    return cases()[place].sketch(cases()[place].items(count)).to_bytes()


def _use(sketch, case, choose):
    """Ask everything of a loaded sketch, and then add, store and update it."""
    item = case.item(random.Random(0))
    queries = _QUERIES | {"estimate": [() if isinstance(sketch, bs.DistinctSketch) else (item,)]}
    queries["overlap"] = [(sketch,), (case.sketch([item]),)] if hasattr(sketch, "overlap") else []
    for name, calls in queries.items():
        for arguments in calls if hasattr(sketch, name) else ():
            with refusal_allowed():
                getattr(sketch, name)(*arguments)
    if isinstance(sketch, SumSketch):
        with refusal_allowed():
            sketch.read().total(), sketch.read().mean()
    for name in ("guarantee", "design", "parameters", "nbytes"):
        repr(getattr(sketch, name, None))
    if not isinstance(sketch, RankSketch) or choose.below(32) == 31:
        page.fragment(sketch)
    elif sketch.total_weight > 0:  # charts are slow to draw, and a signed histogram to find
        blocks_of(sketch)
    assert bs.from_bytes(sketch.to_bytes()) == sketch
    with refusal_allowed():
        sketch.converted_to(case.make()).to_bytes()
    with refusal_allowed():
        assert sketch + sketch - sketch == sketch
    with refusal_allowed():
        case.make().merge(-sketch)
    with refusal_allowed():
        sketch.update(item)
        sketch.update_many(case.items(3), [1, -2, 2**61])
        sketch.to_bytes()


def _load(head, body):
    return bs.from_bytes(framed(head, body), max_nbytes=MAX_NBYTES)


def _header(choose, place):
    head, _ = head_and_body(_stored(place, 0))
    for _ in range(choose.one_of([0, 1, 1, 1, 2, 3])):
        with contextlib.suppress(ValueError):  # the design is no longer JSON
            head = [head[0], choose.altered(head[1])]
    return head


def forged_counters(choose):
    """Any parameters with any counters, starting from those that real updates give."""
    place = choose.below(len(cases()))
    case, head = cases()[place], _header(choose, place)
    sketch = _load(head, [0, 0, 0, b""])
    with refusal_allowed():
        sketch.update_many(case.items(choose.one_of([1, 2, 0, 3, 40])))
    state = sketch._settled()
    table = choose.counters(extended(state.read(), choose.one_of([0, state.scheme.size])))
    total = choose.one_of([state.total, state.total, 1, choose.word()])
    _use(_load(head, [0, total, *packing.pack(table)]), case, choose)


def forged_updates(choose):
    """The short form for shuffles, with keys and values that no encoder would give."""
    place = choose.below(len(cases()))
    case, head = cases()[place], _header(choose, place)
    codec, count = _load(head, [0, 0, 0, b""])._scheme.codec, 1 + choose.below(3)
    if isinstance(codec, KeyCodec):
        sizes = [min(codec.shortest + choose.below(24), codec.longest) for _ in range(count)]
        keys = Keys.of_strings([choose.take(size).ljust(size, b"\0") for size in sizes])
    else:
        keys = np.array([choose.word() % 2**codec.bits for _ in range(count)], dtype=np.uint64)
    weights = np.array([choose.one_of([1, 1, -1, choose.word()]) for _ in range(count)])
    _use(_load(head, [1, *codec.pack(keys), weights.tobytes()]), case, choose)


def damaged_frame(choose):
    """Changed bytes anywhere, under a checksum that matches."""
    place = choose.below(len(cases()))
    content = choose.damaged(_stored(place, choose.below(3))[:-10])
    data = content + msgpack.packb(mmh3.hash_bytes(content)[:8])
    _use(bs.from_bytes(data, max_nbytes=MAX_NBYTES), cases()[place], choose)


def _flipped(choose, flags):
    return choose.counters(flags.astype(np.int64)) % 2 == 1


def design_outcomes(choose):
    design = choose.one_of(designs())
    items = [choose.below(design.n) for _ in range(choose.below(design.k + 2))]
    design.decode(_flipped(choose, design.encode(items)))


@functools.cache
def _codes():
    return [gt.ExpanderCode(1000, 3), gt.ExpanderCode(300, 2, guarantee="explicit")]


def code_words(choose):
    code = choose.one_of(_codes())
    word = _flipped(choose, np.zeros(code.length))
    syndrome = _flipped(choose, code.syndrome(word))
    with refusal_allowed():
        code.decode_syndrome(syndrome, randomized=choose.one_of([False, True]))
    code.decode(_flipped(choose, word), syndrome=syndrome, randomized=choose.one_of([False, True]))


@functools.cache
def _sums(guarantee):
    sensor = OneBitSensor(1000, 2, error=0.5, guarantee=guarantee, failure_probability=0.1)
    return sensor, sensor.sums([3, 700], [1.5, -2.0])


def one_bit_input(choose):
    sensor, sums = _sums(choose.one_of(one_bit.PROMISES))
    with refusal_allowed():
        sensor.recover(np.packbits(_flipped(choose, np.unpackbits(sums.signs()))))
    body = msgpack.unpackb(sums.to_bytes()[len(one_bit._MAGIC) : -8])
    body[3:] = packing.pack(choose.counters(sums._sums.digits.ravel()))
    content = msgpack.packb(choose.altered(body) if choose.below(2) else body)
    content = choose.damaged(content) if choose.below(4) == 3 else content
    loaded = sensor.sums_from_bytes(one_bit._sealed(one_bit._MAGIC + content))
    assert sensor.sums_from_bytes(loaded.to_bytes()) == loaded
    sensor.recover((loaded - sums + loaded).signs())


def forged_sensor(choose):
    sensor, _ = _sums(choose.one_of(one_bit.PROMISES))
    fields, *body = msgpack.unpackb(sensor.to_bytes()[len(one_bit._MAGIC) : -8])
    content = msgpack.packb([choose.altered(fields), *body])
    loaded = OneBitSensor.from_bytes(one_bit._sealed(one_bit._MAGIC + content))
    if 64 * loaded.num_measurements <= MAX_NBYTES:
        loaded.recover(np.packbits(_flipped(choose, np.unpackbits(loaded.measure([0], [1.0])))))


TARGETS = [forged_counters] * 6 + [forged_updates] * 3 + [damaged_frame] * 3
TARGETS += [design_outcomes, code_words, one_bit_input, forged_sensor]


def run(data):
    choose = Choices(data)
    with refusal_allowed():
        choose.one_of(TARGETS)(choose)
