"""A keyed transform in the simulated Dataflow, with its counters and its log at hand."""

import copy
import math
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_sketches.transforms.change_streams import clocks, sharded, updates
from beam_sketches.transforms.change_streams.table import ShardTable
from tests.transforms.change_streams.captured import net
from tests.transforms.dataflow import SOURCE, Dataflow, KeyState, Stage


def applying(transform):
    def build(events):
        result = events | transform
        return tuple(result) if isinstance(result, tuple) else result

    return build


class Job:
    """Times are in seconds. Given a ``chaos`` generator, commits are lost and workers replaced."""

    def __init__(self, transform, chaos=None):
        self.runner = Dataflow(applying(transform), lambda: 1, self._loses_commit)
        steps = (x.transform for x in self.runner.graph.steps.values())
        self._unused = [(x, copy.deepcopy(x.fn)) for x in steps if isinstance(x, beam.ParDo)]
        self.fresh(chaos)

    def fresh(self, chaos=None):
        """Start again as a new job, at less cost than building the graph."""
        runner = self.runner
        for step, fn in self._unused:
            step.fn = copy.deepcopy(fn)
        runner.stages = {name: Stage(runner.graph, name) for name in runner.stages}
        for held in (runner.state, runner.outputs, runner.output_watermarks, runner.late):
            held.clear()
        runner.watermark, runner.bundles = -math.inf, 0
        self.chaos, self.now, self.counters, self.logged = chaos, 2_000_000_000, Counter(), []
        return self

    def update(self, transform, force=False):
        with self._watched():
            self.runner.update(applying(transform), force)
        return self

    def read(self, *events):
        """One bundle of ``(time, element)`` through the first stage. Its output stays in flight."""
        elements = [GlobalWindows.windowed_value(x, time) for time, x in events]
        with self._watched():
            for target, element in self.runner.stages[SOURCE].bundle(KeyState(), elements, []):
                self.runner._deliver(SOURCE, target, element)
        return self

    def add(self, *events):
        return self.read(*events).advance(-math.inf)

    def advance(self, watermark):
        with self._watched():
            self.runner.advance(watermark)
        for error in self.runner.errors.values():
            raise error
        return self

    def drain(self):
        return self.advance(math.inf)

    def at(self, time=math.inf):
        return net(update for at, update in self.outputs if at <= time)

    @property
    def outputs(self):
        return self.runner.outputs[0]

    @property
    def errors(self):
        return [details[1] for _, (_, details) in self.runner.outputs[1]]

    @property
    def signing(self):
        """The name of the step that holds the rows."""
        return next(name for name in self.runner.stages if "/Sign" in name)

    @property
    def cells(self):
        """For each key or shard, its states by name, each a list of bytes."""
        return [held.cells for held in self.runner.state[self.signing].values()]

    @property
    def nbytes(self):
        return sum(len(data) for cells in self.cells for cell in cells.values() for data in cell)

    @property
    def keys_held(self):
        if "Shards" not in self.signing:
            return sum(any(cells.values()) for cells in self.cells)
        rules = self.runner.graph.steps[self.signing].transform.fn._rules
        return sum(len(ShardTable(rules, x["segments"])._journal.newest) for x in self.cells)

    def _loses_commit(self):
        if self.chaos and self.chaos.random() < 0.15:
            sharded._cache._tables.clear()
        return bool(self.chaos) and self.chaos.random() < 0.15

    @contextmanager
    def _watched(self):
        real = updates.counter, updates._LOG, clocks.wall_clock  # mock.patch costs too much here
        updates.counter = sharded.counter = lambda name: SimpleNamespace(
            inc=lambda count=1: self.counters.update({name: count})
        )
        updates._LOG = SimpleNamespace(warning=lambda text, *args: self.logged.append(text % args))
        clocks.wall_clock = lambda: round(self.now * 1e6)
        try:
            yield
        finally:
            updates.counter, updates._LOG, clocks.wall_clock = real
            sharded.counter = updates.counter


def layouts(transform, shards=2):
    """A job with a state for each row, and one with shards."""
    return {"per row": Job(transform), "shards": Job(transform.with_shards(shards))}
