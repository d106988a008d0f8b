"""Jobs that are stopped halfway, with rows settled and not, timers set, and records in flight.

    python -m tests.transforms.change_streams.stored_jobs NAME [SHARDS]

writes stored/NAME.json with the package as it is. A stored file is never written again.
"""

import json
import sys
from pathlib import Path

from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.transforms import FromDebezium, FromUpserts
from tests.transforms.change_streams.captured import records
from tests.transforms.change_streams.test_keyed import VALUE, history
from tests.transforms.dataflow import Dataflow, KeyState

FOLDER = Path(__file__).parent / "stored"


def jobs():
    """For each name: the transform, its elements, and the net updates at the end."""
    histories = [history(seed, 10, key=seed) for seed in range(1, 7)]
    postgresql = [sent[step] for step in range(10) for sent, _ in histories]
    postgresql += [sent[step] | {"ts_ms": 10**6} for step in (0, 3) for sent, _ in histories]
    server = [
        {"op": "u", "after": {"id": f"k{n % 2}", "amount": n}, "source": {"commit_lsn": f"{n:04}"}}
        for n in (1, 2, 3, 4, 7, 8, 5, 6, 1, 2)
    ]
    keys = [7, "é", b"\0", 1.5, (1, "a")]
    upserts = [
        {"id": key, "seq": seq, "shop": "north", "amount": 10 * seq + n, "gone": seq == n == 3}
        for seq in (1, 3, 0, 2)
        for n, key in enumerate(keys)
    ]
    upserts += [row | {"seq": 4, "amount": 40 + n} for n, row in enumerate(upserts[:2])]
    keyed = FromDebezium(key="id", value="amount")
    return {
        "postgresql": (
            FromDebezium(key="id", value=VALUE),
            postgresql,
            {rows[-1]: 1 for _, rows in histories if rows[-1]},
        ),
        "mysql": (keyed, records("mysql_crash"), dict.fromkeys([7, 113, 114, 115, 116], 1)),
        "sql server": (keyed, server, {7: 1, 8: 1}),
        "upserts": (
            FromUpserts(key="id", version="seq", deleted="gone", value="amount"),
            upserts,
            dict.fromkeys([40, 41, 32, 34], 1),
        ),
    }


def stopped(transform, elements):
    job, events, count = Dataflow(lambda x: x | transform), list(enumerate(elements)), len(elements)
    job.send(events[: count // 2]).advance(count // 3)
    job.paused.update(job.graph.stateful)
    job.send(events[count // 2 : count // 2 + 2])
    state = {
        name: [
            {
                "key": key.hex(),
                "cells": {cell: [x.hex() for x in values] for cell, values in held.cells.items()},
                "timers": [[*timer, time] for timer, time in held.timers.items()],
                "in flight": [[x.timestamp_micros, x.value.hex()] for x in held.in_flight],
            }
            for key, held in job.state[name].items()
        ]
        for name in sorted(job.graph.stateful)
    }
    return {"read": count // 2 + 2, "state": state, "outputs": [x for _, x in job.outputs[0]]}


def restore(runner, stored):
    for name, keys in stored["state"].items():
        coder = runner.graph.coder(name)
        for saved in keys:
            key = bytes.fromhex(saved["key"])
            held = runner.state[name][key] = KeyState(coder.key_coder().decode(key))
            held.cells = {x: list(map(bytes.fromhex, y)) for x, y in saved["cells"].items()}
            held.timers = {(family, tag): time for family, tag, time in saved["timers"]}
            held.in_flight = [
                GlobalWindows.windowed_value(bytes.fromhex(data), Timestamp(micros=time))
                for time, data in saved["in flight"]
            ]
    for value, weight in stored["outputs"]:
        runner.outputs[0].append((0, (tuple(value) if isinstance(value, list) else value, weight)))


if __name__ == "__main__":
    made = {
        name: stopped(transform.with_shards(int(sys.argv[2])) if sys.argv[2:] else transform, rows)
        for name, (transform, rows, _) in jobs().items()
    }
    with (FOLDER / f"{sys.argv[1]}.json").open("x") as file:
        json.dump(made, file)
