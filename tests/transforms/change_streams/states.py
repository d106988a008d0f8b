"""A runner for a keyed transform's steps alone, where thousands of orders of arrival cost little.

It is as harsh as Dataflow is documented to be. Each stage commits by itself, so what the first step
output stays in flight over an update. A bundle of the stateful step has one element or one timer,
and one that fails commits nothing and is tried again. State is kept as bytes, by the step's name.
"""

import copy
import math
from collections import Counter, defaultdict, deque
from contextlib import contextmanager
from types import SimpleNamespace

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pvalue import PCollection, TaggedOutput
from apache_beam.runners.common import DoFnSignature
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.transforms.change_streams import clocks, sharded, updates
from beam_sketches.transforms.change_streams.table import Table
from tests.transforms.change_streams.captured import net
from tests.transforms.harness import STREAMING


class Cell:
    """A state of either sort, or a timer, in one key's dict of stored things."""

    def __init__(self, stored, spec):
        self.stored, self.name, self.spec = stored, spec.name, spec

    def read(self):
        values = [self.spec.coder.decode(data) for data in self.stored.get(self.name, ())]
        if isinstance(self.spec, beam.transforms.userstate.BagStateSpec):
            return values
        return values[0] if values else None

    def add(self, value):
        self.stored[self.name] = (*self.stored.get(self.name, ()), self.spec.coder.encode(value))

    def write(self, value):
        self.clear()
        self.add(value)

    def clear(self):
        self.stored.pop(self.name, None)

    def set(self, time):
        self.stored["timer"] = time.micros // 1000 * 1000


class Step:
    def __init__(self, name, fn):
        self.name, self._unused, signature = name, fn, DoFnSignature(fn)
        self.fn = copy.deepcopy(fn)
        self.process = signature.process_method
        self.on_timer = next(iter(signature.timer_methods.values()), None)

    def copy(self):
        step = copy.copy(self)
        step.fn = copy.deepcopy(self._unused)
        return step

    def call(self, method, args, time, stored=None):
        given = dict(zip(method.args[::-1], method.defaults[::-1], strict=False))
        for name, default in given.items():
            if spec := getattr(default, "state_spec", None) or getattr(default, "timer_spec", None):
                given[name] = Cell(stored, spec)
            elif default is beam.DoFn.TimestampParam:
                given[name] = Timestamp(micros=time)
            else:
                given[name] = GlobalWindows.windowed_value(None, Timestamp(micros=time))
        return list(getattr(self.fn, method.method_value.__name__)(*args, **given) or ())


def steps_of(transform):
    """The steps that read, that sign, and that compare claims if there is one."""
    pipeline = beam.Pipeline(options=PipelineOptions(STREAMING))
    source = PCollection(pipeline, windowing=Windowing(GlobalWindows()), is_bounded=False)
    source.producer = pipeline.transforms_stack[0]
    _ = source | transform
    parts = {x.full_label.split("/")[1]: x for x in pipeline.transforms_stack[0].parts[0].parts}
    starts = ("Read", "Sign", "Compare")
    chosen = {name: x.transform for name, x in parts.items() if name.startswith(starts)}
    return [Step(name, getattr(x, "_do_transform", x).fn) for name, x in chosen.items()]


class Job:
    """Times are in seconds. Given a ``chaos`` generator, bundles fail and workers are replaced."""

    def __init__(self, transform, chaos=None):
        self.state = defaultdict(dict)
        self.outputs, self.letters, self.counters, self.logged = [], [], Counter(), []
        self.in_flight, self.chaos = deque(), chaos
        self.watermark, self.now, self.firings = -math.inf, 2_000_000_000, 0
        self.steps = transform if isinstance(transform, list) else steps_of(transform)

    def fresh(self, chaos=None):
        """A new job of the same transform, at less cost than building its graph."""
        return Job([step.copy() for step in self.steps], chaos)

    def update(self, transform):
        steps = steps_of(transform)
        if missing := {name for name, _ in self.state} - {step.name for step in steps}:
            raise LookupError(f"the update is refused: the new job lacks {missing}")
        self.steps = steps

    def add(self, *events):
        """One bundle of ``(time, element)``."""
        self.read(*events)
        return self.run()

    def read(self, *events):
        read = self.steps[0]
        with self._watched():
            read.fn.start_bundle()
            for time, element in events:
                micros = round(time * 1e6)
                self._send(read.call(read.process, [element], micros), micros)
            self._send(read.fn.finish_bundle() or (), None)

    def advance(self, watermark):
        self.watermark = watermark
        return self.run()

    def drain(self):
        return self.advance(math.inf)

    def run(self):
        while self.in_flight:
            index, time, element = self.in_flight[0]
            step = self.steps[index]
            self._bundle(step, element[0], step.process, [element], time)
            self.in_flight.popleft()
        steps = {step.name: step for step in self.steps}
        while ripe := [
            place
            for place, stored in self.state.items()
            if stored.get("timer", math.nan) <= self.watermark * 1e6
        ]:
            for name, key in ripe:
                self.firings += 1
                assert self.firings < 100_000, "the timers never end"
                self._bundle(steps[name], key, steps[name].on_timer, [], None)
        return self

    def at(self, time=math.inf):
        return net(update for at, update in self.outputs if at <= time)

    @property
    def errors(self):
        return [details[1] for _, details in self.letters]

    @property
    def nbytes(self):
        held = (x for (name, _), x in self.state.items() if name != "Compare")
        return sum(len(data) for x in held for name in x.keys() - {"timer"} for data in x[name])

    @property
    def keys_held(self):
        held = [x for (name, _), x in self.state.items() if name != "Compare" and x]
        if self.steps[1].name == "Sign":
            return len(held)
        tables = (Table(self.steps[1].fn._rules, x.get("segments", ())) for x in held)
        return sum(len(table._journal.newest) for table in tables)

    def _bundle(self, step, key, method, args, time):
        attempts = 2 if self.chaos and self.chaos.random() < 0.15 else 1
        if self.chaos and self.chaos.random() < 0.15:
            sharded._cache._tables.clear()
        for attempt in reversed(range(attempts)):
            stored = dict(self.state.get((step.name, key), {}))
            at = stored.pop("timer") if time is None else time
            with self._watched(committing=not attempt):
                outputs = step.call(method, args, at, stored)
                step.fn.finish_bundle()
        self.state[step.name, key] = stored
        for output in outputs:
            if step.name == "Compare" or isinstance(output, TaggedOutput):
                self.letters.append(getattr(output, "value", output))
            elif isinstance(output, WindowedValue):
                self.outputs.append((output.timestamp_micros / 1e6, output.value))
            else:
                self.outputs.append((at / 1e6, output))

    def _send(self, outputs, time):
        for output in outputs:
            if isinstance(output, WindowedValue):
                self.in_flight.append((1, output.timestamp_micros, output.value))
            elif not isinstance(output, TaggedOutput):
                self.in_flight.append((1, time, output))
            elif output.tag == "claims":
                self.in_flight.append((2, time, output.value))
            else:
                self.letters.append(output.value)

    @contextmanager
    def _watched(self, committing=True):
        counters = self.counters if committing else Counter()

        real = updates.counter, updates._LOG, clocks.wall_clock  # mock.patch costs too much here
        updates.counter = sharded.counter = lambda name: SimpleNamespace(
            inc=lambda count=1: counters.update({name: count})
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
