"""The forms of row, key and value that FromUpserts takes, and the state that it has stored."""

import json
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.transforms import trigger
from apache_beam.transforms.window import GlobalWindows

from beam_sketches.transforms import FromUpserts
from beam_sketches.transforms.change_streams import in_batch
from tests.transforms.change_streams.captured import batch, net
from tests.transforms.harness import execute, run, timestamped


def test_text_paths_and_flags():
    def row(key, seq, gone, amount):
        nested = {"id": key, "doc": json.dumps({"amount": amount})}
        return json.dumps({"row": nested, "meta.seq": seq, "gone": gone})

    texts = [row(1, 1, "false", 5), row(1, 2, "TRUE", 5), row(2, 1, "False", 7).encode(), "null"]
    named = {"key": "row.id", "version": "meta.seq", "value": "row.doc.amount"}
    results = batch(
        {
            "named": (texts, FromUpserts(deleted="gone", **named)),
            "no deletes": (texts[2:], FromUpserts(**named)),
            "functions": (
                texts[2:3],
                FromUpserts(key=lambda x: x["row"]["id"], value=lambda x: x["meta.seq"]),
            ),
            "functions of text": (
                ["a,1", '{"b": 2},3'],
                FromUpserts(key=lambda x: x.split(",")[0], value=lambda x: x[-1]),
            ),
        }
    )
    assert results["named"] == ({7: 1}, [])
    assert "tombstone does not say which row" in results["no deletes"].errors[0]
    assert results["functions"] == ({1: 1}, [])
    assert results["functions of text"] == ({"1": 1, "3": 1}, [])


NOON = datetime(2024, 1, 1, 12, tzinfo=UTC)
EQUAL_KEYS = [
    (date(2024, 1, 1), date(2024, 1, 1)),
    (NOON, NOON.astimezone(timezone(timedelta(hours=2)))),
    (Decimal("1.5"), Decimal("1.50")),
    (np.int64(7), 7),
    (np.str_("a"), "a"),
    (UUID(int=1), UUID(int=1)),
    (b"\0", bytearray(1)),
    ([1, 2], [1, 2]),
    ({"$oid": "f0", "n": 1}, {"n": 1, "$oid": "f0"}),
    ((date(2024, 1, 2), np.int32(1)), (date(2024, 1, 2), 1)),
]


@pytest.mark.parametrize("in_state", [False, True])
def test_any_key_and_value_of_a_database(in_state):
    rows = [
        {"id": key, "seq": seq, "value": (NOON + timedelta(number), Decimal(seq))}
        for number, keys in enumerate(EQUAL_KEYS)
        for seq, key in enumerate(keys)
    ]
    changes = FromUpserts(key="id", version="seq", value="value")
    if in_state:  # a trigger rules out the grouping that a batch gets
        fires = trigger.Repeatedly(trigger.AfterCount(1))
        mode = trigger.AccumulationMode.DISCARDING
        changes = beam.WindowInto(GlobalWindows(), fires, mode) | changes
    # The shuffle makes the runner use the output's coder.
    updates = run(rows, changes | beam.Reshuffle())
    assert net(updates) == {row["value"]: 1 for row in rows if row["seq"]}


def test_a_batch_does_not_hold_back_rows_to_the_end_of_their_window(monkeypatch):
    """Updates keep their rows' times, so a later group would put them behind the watermark."""
    groups, process = [], in_batch.SignBatch.process

    def watched(self, shard, time=beam.DoFn.TimestampParam):
        outputs = list(process(self, shard, time))
        groups.append((time, [getattr(x, "timestamp", time) for x in outputs]))
        return outputs

    monkeypatch.setattr(in_batch.SignBatch, "process", watched)
    events = [(time, {"id": time % 2, "n": time}) for time in (40, 11, 20, 31)]
    result = execute(lambda p: timestamped(p, events) | FromUpserts(key="id", value="n"))
    assert sorted(x.time for x in result.outputs[0]) == [11, 20, 31, 31, 40, 40]
    assert len(groups) == 2
    assert all(time <= min(times) for time, times in groups)
