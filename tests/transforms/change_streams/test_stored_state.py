"""Jobs go on from the state, the timers and the records in flight that each format left."""

import json

import pytest

from beam_sketches.transforms import FromDebezium, FromUpserts
from tests.transforms.change_streams import stored_jobs
from tests.transforms.change_streams.states import Job

SHARDS = {"release_0_2": None, "per_row_2": None, "shards_1": 2}


@pytest.mark.parametrize(("file", "shards"), SHARDS.items())
def test_a_stopped_job_goes_on(file, shards):
    stored = json.loads((stored_jobs.FOLDER / f"{file}.json").read_text())
    for name, (transform, elements, exact) in stored_jobs.jobs().items():
        job = Job(transform.with_shards(shards) if shards else transform)
        stored_jobs.restore(job.runner, stored[name])
        assert job.at() != exact, name
        for event in list(enumerate(elements))[stored[name]["read"] :]:
            job.add(event).advance(event[0] - 2)
        assert (job.drain().at(), job.logged) == (exact, []), name


def test_the_first_release_of_upserts():
    """The rows (time 10, version 1, amount 5) and (time 30, version 3, amount 7.5) of the key 7."""
    steps = (
        "050306030180808080808080808001000006030180ade2040101060204056e6f72746801050603018087a70e01"
        "03060204056e6f72746802401e000000000000"
    )
    saved = {"key": "0107", "cells": {"steps": [steps]}, "timers": [], "in flight": []}
    job = Job(FromUpserts(key="id", version="seq", value="amount", group_by="shop"))
    stored_jobs.restore(job.runner, {"state": {"FromUpserts/Sign": [saved]}, "outputs": []})
    job.add((20, {"id": 7, "seq": 2, "shop": "north", "amount": 6}))
    expected = [(20, 5, -1), (20, 6, 1), (30, 6, -1), (30, 5, 1)]
    assert job.outputs == [(time, ("north", (amount, sign))) for time, amount, sign in expected]


# Dataflow finds state by the step's name, and Flink by that of its input.
DEBEZIUM, UPSERTS = FromDebezium(key="id"), FromUpserts(key="id")
NAMES = [
    (DEBEZIUM, "Sign", "Read/ParDo(ReadStream)"),
    (DEBEZIUM.with_exception_handling(), "Sign/ParDo(SignStream)", "Read/ParDo(ReadStream)"),
    (UPSERTS, "Sign", "Read"),
    (UPSERTS.with_exception_handling(), "Sign/ParDo(_SignEach)", "Read/ParDo(_ReadEach)"),
    *(
        (x.with_shards(4), "SignIn4Shards/ParDo(SignShard)", "ReadIn4Shards/ParDo(ReadMessages)")
        for x in (DEBEZIUM, UPSERTS, UPSERTS.with_exception_handling())
    ),
]


@pytest.mark.parametrize(("transform", "signing", "reading"), NAMES)
def test_runners_find_state_by_the_same_names(transform, signing, reading):
    job, outer = Job(transform), type(transform).__name__
    proto = job.runner.graph.results[0].pipeline.to_runner_api().components
    [step] = [x for x in proto.transforms.values() if x.unique_name == f"{outer}/{signing}"]
    [rows] = step.inputs.values()
    assert job.signing == step.unique_name
    assert proto.pcollections[rows].unique_name.lstrip("0123456789") == f"{outer}/{reading}.None"


@pytest.mark.parametrize("shards", [None, 1])
def test_state_of_a_later_release_is_refused(shards):
    transform = FromDebezium(key="id")
    job = Job(transform.with_shards(shards) if shards else transform)
    record = {"op": "c", "after": {"id": 1}, "source": {"lsn": 1}}
    [cells] = job.add((1, record)).cells
    if shards:
        cells["head"] = [cells["head"][0].replace(b"[1,", b"[9,")]
    else:
        cells["row"] = [cells["row"][0].replace(b"\x06\x04\x01\x02", b"\x06\x04\x01\x09", 1)]
    with pytest.raises(RuntimeError, match="the format 9"):
        job.add((2, record))
