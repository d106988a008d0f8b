"""The captures, and ways to run many small cases in one pipeline."""

import json
import random
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import apache_beam as beam
import pytest

from tests.transforms.harness import IN_PROCESS, STREAMING, execute
from tests.transforms.streams import Watermark, play

FOLDER = Path(__file__).parent / "captures"


def records(name):
    return (FOLDER / f"{name}.jsonl").read_text().splitlines()


def table(name):
    return json.loads((FOLDER / f"{name}.expected.json").read_text())


def labelled(name):
    """A capture as a table of that name, with the name as a column, so that one step takes all."""
    for record in map(json.loads, records(name)):
        if record and "op" in (inner := record.get("payload", record)):
            inner["source"]["table"] = name
            for row in filter(None, [inner["before"], inner["after"]]):
                row["capture"] = name
        yield json.dumps(record)


def shuffled(items, seed=2):
    return random.Random(seed).sample(items, len(items))


class Result(NamedTuple):
    net: dict
    letters: list
    """``(element, repr of the error)``."""

    @property
    def errors(self):
        return [error for _, error in self.letters]


def net(updates):
    weights = Counter()
    for item, weight in updates:
        weights[item] += weight
    return {item: weight for item, weight in weights.items() if weight}


def batch(cases):
    """From names with ``(elements, transform)`` to names with Results."""
    tagged = [(name, x) for name, (elements, _) in cases.items() for x in elements]
    return _results(cases, lambda p: p | beam.Create(tagged, reshuffle=False), IN_PROCESS)


def stream(cases, step=8):
    """The same on a stream, where the watermark passes each ``step`` elements of a case."""
    script = []
    for start in range(0, max(len(elements) for elements, _ in cases.values()), step):
        script.append(
            [
                (time, (name, x))
                for name, (elements, _) in cases.items()
                for time, x in enumerate(elements[start : start + step], start)
            ]
        )
        script.append(Watermark(start + step))
    return _results(cases, lambda p: play(p, script), STREAMING)


in_a_batch_and_on_a_stream = pytest.mark.parametrize(
    "runner", [batch, pytest.param(stream, marks=pytest.mark.slow)]
)


def _results(cases, source, flags):
    def build(pipeline):
        tagged, outputs = source(pipeline), []
        for name, (_, transform) in cases.items():
            own = tagged | f"{name} input" >> beam.FlatMap(lambda x, n=name: [x[1]] * (x[0] == n))
            outputs += own | str(name) >> transform.with_exception_handling()
        return tuple(outputs)

    outputs = execute(build, flags).outputs
    return {
        name: Result(net(x.value for x in good), [(x.value[0], x.value[1][1]) for x in bad])
        for name, good, bad in zip(cases, outputs[::2], outputs[1::2], strict=True)
    }
