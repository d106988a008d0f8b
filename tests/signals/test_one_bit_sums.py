"""One-bit measurements add exactly: in memory, through storage and across the shards of Beam."""

import pickle
from fractions import Fraction
from statistics import NormalDist

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

from beam_sketches import CorruptSketchError, IncompatibleSketchError, InvalidParameterError
from beam_sketches.signals import OneBitSensor
from beam_sketches.signals.gaussian_rows import normal_table
from beam_sketches.signals.one_bit_matrix import PROMISES
from beam_sketches.transforms import MeasureSigns
from tests.transforms import harness

SENSOR = OneBitSensor(2**30, 2, error=0.5)


def numbers(sums):
    digits, place = sums._sums
    whole = sum(line.astype(object) << 24 * j for j, line in enumerate(digits))
    return whole * Fraction(2) ** (24 * place)


def hidden_signal():
    """Two small entries under huge ones that cancel, so that float sums would lose them."""
    rng = np.random.default_rng(0)
    indices, huge = rng.integers(0, 50, 300).tolist(), (rng.normal(size=300) * 1e30).tolist()
    entries = [(7, 0.3), (2**29, -0.4)]
    entries += [(i, sign * x) for i, x in zip(indices, huge, strict=True) for sign in (1, -1)]
    return [entries[i] for i in rng.permutation(len(entries))]


@pytest.mark.parametrize("guarantee", PROMISES)
def test_sums_and_signs_are_those_of_rational_arithmetic(guarantee):
    sensor = OneBitSensor(2**40, 2, error=0.5, guarantee=guarantee)
    values = [0.1, -1e-30, 5e-324, -1.7e308, 2**63 - 1, -(2**63), 1.7e308, 0.0]
    indices = [3, 2**40 - 1, 99, 5, 6, 6, 5, 8]
    columns = (numbers(sensor.sums([index], [1])) for index in indices)
    exact = sum(column * Fraction(value) for column, value in zip(columns, values, strict=True))
    sums = sensor.sums(indices, values)
    assert (numbers(sums) == exact).all()
    found, weighed = np.split(exact, [sensor._matrix.finder.size])
    measured = [found, weighed] if guarantee == "noisy" else [found, -found, weighed]
    assert (sums.signs() == np.packbits(np.concatenate(measured) >= 0)).all()


@pytest.mark.parametrize("guarantee", PROMISES)
def test_a_long_run_of_the_largest_digits_does_not_wrap(guarantee):
    sensor = OneBitSensor(2**63, 2, error=0.5, guarantee=guarantee)
    value, count = 2**62 - 1, 10_000
    sums = sensor.sums([2**63 - 1] * count, [value] * count)
    assert (numbers(sums) == numbers(sensor.sums([2**63 - 1], [1])) * value * count).all()


def test_no_order_or_sharding_changes_a_byte():
    entries, net = hidden_signal(), SENSOR.sums([7, 2**29], [0.3, -0.4])
    for count in (1, 2, 17):
        shards = [SENSOR.sums(*zip(*entries[i::count], strict=True)) for i in range(count)]
        for order in (shards, shards[::-1]):
            assert sum(order, SENSOR.sums()).to_bytes() == net.to_bytes()
    assert sum([net, -net]) == net - net == SENSOR.sums() != net


def test_a_value_is_its_number_whatever_holds_it():
    expected = SENSOR.sums([1, 2], [3, -8])
    for values in (
        [3.0, -8],
        iter([Fraction(3), np.float32(-8)]),
        np.array([3, 0, -8], dtype=">f4")[::2],
        np.array([3, -8], dtype=np.int8),
        np.array([3, -8], dtype=np.longdouble),
        pa.chunked_array([[3.0], [-8.0]]),
    ):
        assert SENSOR.sums(np.array([1, 2], dtype=np.uint8), values) == expected
    assert SENSOR.sums([1, 1], [2**60 + 1, -(2.0**60)]) == SENSOR.sums([1], [1])


def test_no_quantile_is_near_enough_to_a_step_for_a_platform_to_change_it():
    scaled = np.array([NormalDist().inv_cdf((i + 0.5) / 4096) * 4096 for i in range(4096)])
    assert np.abs(scaled - np.round(scaled)).min() > 1e-6
    assert np.abs(normal_table() / 2 - scaled).max() <= 0.5


def test_storage():
    for sums in (SENSOR.sums(), SENSOR.sums([1, 2], [1e-300, -1e300])):
        assert SENSOR.sums_from_bytes(sums.to_bytes()) == sums == pickle.loads(pickle.dumps(sums))
    data = SENSOR.sums([1], [0.1]).to_bytes()
    for damaged in (b"", data[:-1], data[:200] + bytes([data[200] ^ 1]) + data[201:]):
        with pytest.raises(CorruptSketchError):
            SENSOR.sums_from_bytes(damaged)


def test_sums_of_another_sensor_are_refused():
    other = OneBitSensor(2**30, 2, error=0.5, seed=1).sums([1], [1.0])
    with pytest.raises(IncompatibleSketchError, match="seed"):
        SENSOR.sums() + other
    with pytest.raises(IncompatibleSketchError, match="seed"):
        SENSOR.sums_from_bytes(other.to_bytes())
    with pytest.raises(IncompatibleSketchError, match="signs do not add"):
        other + other.signs()


@pytest.mark.parametrize(
    "flags",
    [
        [*harness.IN_PROCESS, "--direct_num_workers=4"],
        pytest.param(harness.TWO_PROCESSES, marks=pytest.mark.slow),
    ],
)
def test_beam_gives_the_signs_of_the_net_signal(flags):
    entries = hidden_signal()
    batches = [tuple(map(np.array, zip(*entries[i::7], strict=True))) for i in range(7)]
    keyed = [("a", entry) for entry in entries] + [("b", (9, -1.0))]

    def build(p):
        return (
            p | "entries" >> beam.Create(entries) | "1" >> MeasureSigns.Globally(SENSOR),
            p
            | "batches" >> beam.Create(batches)
            | "2" >> MeasureSigns.Globally(SENSOR, input_batched=True),
            p | "keyed" >> beam.Create(keyed) | MeasureSigns.PerKey(SENSOR),
        )

    single, batched, by_key = (
        [output.value for output in each] for each in harness.execute(build, flags).outputs
    )
    expected = SENSOR.measure([7, 2**29], [0.3, -0.4]).tobytes()
    assert single == batched == [expected]
    assert dict(by_key) == {"a": expected, "b": SENSOR.measure([9], [-1]).tobytes()}
    assert SENSOR.recover(expected)[0].tolist() == [7, 2**29]


def test_beam_windows_and_no_input():
    def build(p):
        events = harness.timestamped(p, [(1, (4, 1.0)), (2, (4, -3.0)), (11, (5, 2.0))])
        return (
            events | beam.WindowInto(beam.window.FixedWindows(10)) | MeasureSigns.Globally(SENSOR)
        )

    (outputs,) = harness.execute(build).outputs
    expected = [SENSOR.measure([4], [-2]).tobytes(), SENSOR.measure([5], [2]).tobytes()]
    assert [output.value for output in outputs] == expected
    assert harness.run([], MeasureSigns.Globally(SENSOR)) == [SENSOR.measure([], []).tobytes()]


def test_beam_refuses_bad_input():
    with pytest.raises(InvalidParameterError, match="OneBitSensor"):
        MeasureSigns.Globally(SENSOR.sums())
    with pytest.raises(Exception, match="the index -1 is outside"):
        harness.run([(1, 1.0), (-1, 1.0)], MeasureSigns.Globally(SENSOR))
