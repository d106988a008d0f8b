"""DiffTables against a join."""

import apache_beam as beam
import pyarrow as pa
import pytest

from beam_sketches import InvalidParameterError, TableSketch
from beam_sketches.transforms import DiffTables, Sketch
from benchmarks.local_beam import run_pipeline
from tests.sketches.table.exact import joined, tables
from tests.transforms.harness import IN_PROCESS, TWO_PROCESSES, execute


def sides(pipeline, left, right):
    return tuple(
        pipeline | name >> beam.Create(rows, reshuffle=False).with_output_types(object)
        for name, rows in (("Left", left), ("Right", right))
    )


def diff(left, right, key="id", flags=IN_PROCESS, **options):
    run = execute(lambda p: sides(p, left, right) | DiffTables(key, **options), flags)
    [[output]] = run.outputs
    return output.value


def batches(rows):
    return [pa.Table.from_pylist(rows[at : at + 700]) for at in range(0, len(rows), 700)]


@pytest.mark.parametrize("capacity", [None, 100])
def test_rows_against_batches_with_repeated_keys(capacity):
    left, right = tables(9000, 100, repeats=True)
    assert diff(left, batches(right), capacity=capacity) == joined(left, right, "id")


@pytest.mark.slow
def test_beam_rows_and_a_composite_key_in_two_processes():
    left, right = tables(300, 30, repeats=True)
    found = diff([beam.Row(**row) for row in left], [right], ["shop", "id"], TWO_PROCESSES)
    assert found == joined(left, right, ["shop", "id"])


def test_empty_sides():
    assert diff([], []) == ([], [], [])
    assert diff([], [{"id": "a"}], capacity=1, unique_keys=True) == ([], ["a"], [])


def test_too_many_differences_fail_with_the_estimate():
    left, right = ([pa.table({"id": range(10_000), "v": [v] * 10_000})] for v in "ab")
    with pytest.raises(Exception, match=r"about (1[6-9]|2[0-3]),\d{3} rows .*max_differences"):
        diff(left, right, max_differences=1000)


def test_a_bad_row_names_its_side():
    with pytest.raises(Exception, match="on the right, there is no column 'id'"):
        diff([{"id": 1}], [{"ID": 1}], capacity=1)


@pytest.mark.slow
def test_the_shuffle_follows_the_differences_and_not_the_rows():
    def shuffled(rows, differences):
        left, right = ([pa.table({"id": range(x, rows)})] for x in (0, differences))
        return run_pipeline(lambda p: sides(p, left, right) | DiffTables("id"))

    usual = shuffled(200_000, 500)
    assert shuffled(900_000, 500) < 1.3 * usual
    assert shuffled(200_000, 5000) > 3 * usual


def test_a_side_can_be_sketched_alone():
    left, right = tables(1000, 20)
    step = Sketch.Globally(TableSketch("id"), input_batched=True)

    def sketched(elements):
        [[output]] = execute(lambda p: sides(p, elements, [])[0] | step).outputs
        return output.value

    assert (sketched(batches(left)) - sketched([right])).differences() == joined(left, right, "id")


def test_the_input_is_two_whole_tables():
    left, right = sides(beam.Pipeline("FnApiRunner"), [], [])
    with pytest.raises(InvalidParameterError, match="two collections"):
        left | "One" >> DiffTables("id")
    with pytest.raises(InvalidParameterError, match="global window"):
        (left, right | beam.WindowInto(beam.window.FixedWindows(1))) | DiffTables("id")
