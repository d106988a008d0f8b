"""Runs a streaming transform's real graph as Google documents that Dataflow does.

- The graph is cut into stages, one from the source and one from each stateful step. Each stage
  commits by itself: a bundle's state, timers and outputs are kept together, or not at all.
- A bundle that fails is tried again for ever. It stalls its key, and holds the watermark back.
- A bundle has one element, or a few timers of one key, which come in the order of their times.
- An update must have every stateful step of the old job, by name. Records in flight outlive it.

It knows ParDo, Flatten and Impulse, which is all that our stateful transforms need: no side inputs
and no GroupByKey. State, and records between stages, are kept as their coders' bytes.

    job = Dataflow(lambda events: events | transform, timers_per_bundle=lambda: 3)
    job.send([(time, element)]).advance(watermark).update(lambda events: events | other).drain()
    job.outputs  # for each collection that the function returned, a list of (time, value)
"""

import copy
import math
from collections import defaultdict

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pipeline import PipelineVisitor
from apache_beam.runners import common
from apache_beam.runners.runner import PipelineRunner
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.counters import CounterFactory
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import PANE_INFO_UNKNOWN

SOURCE = "Source"
MOST_BUNDLES = 200_000


class UpdateRefusedError(Exception):
    """The old job goes on."""


class SimulatedDataflowRunner(PipelineRunner):
    """A transform that asks where it runs takes this for Dataflow, by its name."""


class Source(beam.PTransform):
    def expand(self, begin):
        return beam.PCollection(begin.pipeline, is_bounded=False)

    def get_windowing(self, _):
        return beam.Windowing(GlobalWindows())


class Graph(PipelineVisitor):
    """``steps`` has the primitive steps by name, each after those that it reads."""

    def __init__(self, build):
        pipeline = beam.Pipeline(SimulatedDataflowRunner(), PipelineOptions(["--streaming"]))
        built = build(pipeline | SOURCE >> Source())
        self.results = list(built) if isinstance(built, tuple) else [built]
        self.steps, self.readers, self.stateful = {}, defaultdict(list), set()
        pipeline.visit(self)

    def visit_transform(self, step):
        self.steps[step.full_label] = step
        for pcoll in step.inputs:
            self.readers[pcoll].append(step)
        assert not step.side_inputs, f"{step.full_label} has side inputs"
        assert not isinstance(step.transform, beam.GroupByKey), f"{step.full_label} groups"
        if isinstance(step.transform, beam.ParDo) and userstate.is_stateful_dofn(step.transform.fn):
            self.stateful.add(step.full_label)

    def fused(self, name):
        """The steps of the stage that starts with this one, and the stages that it feeds."""
        inside, fed = {name}, set()
        for label, step in self.steps.items():
            if label in inside:
                readers = {x.full_label for out in step.outputs.values() for x in self.readers[out]}
                inside |= readers - self.stateful
                fed |= readers & self.stateful
        return [step for label, step in self.steps.items() if label in inside], fed

    def coder(self, name):
        return beam.coders.registry.get_coder(self.steps[name].inputs[0].element_type)


class Cell(userstate.BagRuntimeState):
    """A bag, or a single value."""

    def __init__(self, spec, values):
        assert isinstance(spec, userstate.BagStateSpec | userstate.ReadModifyWriteStateSpec)
        self.spec, self.values = spec, values

    def read(self):
        values = list(map(self.spec.coder.decode, self.values))
        return values if isinstance(self.spec, userstate.BagStateSpec) else next(iter(values), None)

    def add(self, value):
        self.values.append(self.spec.coder.encode(value))

    def write(self, value):
        self.values[:] = [self.spec.coder.encode(value)]

    def clear(self):
        self.values.clear()


class Timer(userstate.BaseTimer):
    def __init__(self, spec, timers):
        assert spec.time_domain == TimeDomain.WATERMARK
        self.name, self.timers = spec.name, timers

    def set(self, timestamp, dynamic_timer_tag=""):
        self.timers[self.name, dynamic_timer_tag] = Timestamp.of(timestamp).micros // 1000 * 1000

    def clear(self, dynamic_timer_tag=""):
        self.timers.pop((self.name, dynamic_timer_tag), None)


class KeyState(userstate.UserStateContext):
    """All that a stage has for one key. Times are in microseconds."""

    def __init__(self, key=None):
        self.key, self.cells, self.timers, self.in_flight = key, {}, {}, []

    def get_state(self, state_spec, key, window):
        return Cell(state_spec, self.cells.setdefault(state_spec.name, []))

    def get_timer(self, timer_spec, key, window, timestamp, pane):
        return Timer(timer_spec, self.timers)

    def draft(self):
        draft = copy.copy(self)
        draft.cells = {name: list(values) for name, values in self.cells.items()}
        draft.timers, draft.in_flight = dict(self.timers), list(self.in_flight)
        return draft

    def hold(self):
        times = [*self.timers.values(), *(x.timestamp_micros for x in self.in_flight)]
        return min(times, default=math.inf)


class Receiver(common.Receiver):
    def __init__(self, take):
        self.take = take

    def receive(self, windowed_value):
        self.take(windowed_value)


class Stage(userstate.UserStateContext):
    """Fused steps. What a bundle gives to other stages, or outputs, waits in ``made``."""

    def __init__(self, graph, name):
        self.graph, self.name, self.state, self.made, self.runners = graph, name, None, [], {}
        steps, self.feeds = graph.fused(name)
        for step in steps:
            if isinstance(step.transform, beam.ParDo):
                receivers = defaultdict(lambda: Receiver(lambda _: None))
                for tag, pcoll in step.outputs.items():
                    receivers[tag] = Receiver(lambda x, pcoll=pcoll: self.emit(pcoll, x))
                self.runners[step.full_label] = runner = common.DoFnRunner(
                    *(step.transform.fn, step.transform.args, step.transform.kwargs, []),
                    step.inputs[0].windowing,
                    receivers,
                    step_name=step.full_label,
                    state=common.DoFnState(CounterFactory()),
                    user_state_context=self if step.full_label in graph.stateful else None,
                )
                runner.setup()

    def get_state(self, *args):
        return self.state.get_state(*args)

    def get_timer(self, *args):
        return self.state.get_timer(*args)

    def emit(self, pcoll, element):
        self.made += [(i, element) for i, x in enumerate(self.graph.results) if x is pcoll]
        for step in self.graph.readers[pcoll]:
            if step.full_label in self.graph.stateful:
                self.made.append((step.full_label, element))
            else:
                self.take(step.full_label, element)

    def take(self, name, element):
        if name in self.runners:
            self.runners[name].process(element)
        else:
            self.emit(self.graph.steps[name].outputs[None], element)

    def bundle(self, state, elements, timers):
        self.state, self.made = state, []
        for runner in reversed(self.runners.values()):
            runner.start()
        for element in elements:
            self.take(self.name, element)
        for time, (family, tag) in timers:
            if state.timers.get((family, tag)) == time:  # or else this bundle has moved it
                del state.timers[family, tag]
                specs = userstate.get_dofn_specs(self.graph.steps[self.name].transform.fn)[1]
                [spec] = [x for x in specs if x.name == family]
                when = GlobalWindow(), Timestamp(micros=time), PANE_INFO_UNKNOWN
                self.runners[self.name].process_user_timer(spec, state.key, *when, tag)
        for runner in self.runners.values():
            runner.finish()
        return self.made


class Dataflow:
    """``timers_per_bundle`` is asked for each bundle. ``loses_commit``, if it says so, has a bundle
    that went well done again. ``errors`` has the error of each stage and key that is stalled.
    """

    def __init__(self, build, timers_per_bundle=lambda: 2, loses_commit=lambda: False):
        self.timers_per_bundle, self.loses_commit = timers_per_bundle, loses_commit
        self.state = defaultdict(dict)
        self.outputs, self.errors, self.late = defaultdict(list), {}, []
        self.watermark, self.output_watermarks, self.bundles = -math.inf, {}, 0
        self.graph, self.stages, self.paused = None, {}, set()
        self.update(build)

    def update(self, build, force=False):
        """With ``force``, as if a name mapping told of the steps that are gone."""
        graph = Graph(build)
        if self.graph and (missing := self.graph.stateful - graph.stateful) and not force:
            raise UpdateRefusedError(f"The new job is missing steps {sorted(missing)}")
        roots = [x for x, step in graph.steps.items() if isinstance(step.transform, beam.Impulse)]
        for name in set(roots) - set(self.stages):
            self.state[name][b""] = begin = KeyState()
            begin.in_flight.append(GlobalWindows.windowed_value(b"", MIN_TIMESTAMP))
        starts = {SOURCE, *roots, *graph.stateful}
        self.graph, self.errors = graph, {}
        self.stages = {name: Stage(graph, name) for name in graph.steps if name in starts}
        return self.run()

    def send(self, events):
        """``(time, element)``, each in a bundle of its own."""
        source = self.state[SOURCE].setdefault(b"", KeyState())
        source.in_flight += [GlobalWindows.windowed_value(x, time) for time, x in events]
        return self.run()

    def advance(self, watermark):
        self.watermark = max(self.watermark, watermark * 1e6)
        return self.run()

    def drain(self):
        return self.advance(math.inf)

    def run(self):
        """Until each key is idle or stalled. Stages whose names are in ``paused`` do nothing."""
        self.errors, inputs = {}, defaultdict(lambda: math.inf)
        for name, stage in self.stages.items():
            keys, ahead = self.state[name], self.watermark if name == SOURCE else inputs[name]
            for key in [] if name in self.paused else list(keys):
                while keys[key].in_flight and self._try(stage, key, timers=[]):
                    pass
            watermark = min(
                [ahead, *(x.timestamp_micros for k in keys.values() for x in k.in_flight)]
            )
            working = [key for key in keys if (name, key) not in self.errors]
            while working and name not in self.paused:
                self._hold(name, watermark)
                working = [key for key in working if self._fire(stage, key, watermark)]
            self._hold(name, watermark)
            for fed in stage.feeds:
                inputs[fed] = min(inputs[fed], self.output_watermarks[name])
        return self

    def _hold(self, name, watermark):
        held = min([watermark, *(x.hold() for x in self.state[name].values())])
        self.output_watermarks[name] = max(self.output_watermarks.get(name, -math.inf), held)

    def _fire(self, stage, key, watermark):
        timers = self.state[stage.name][key].timers
        due = sorted((time, timer) for timer, time in timers.items() if time <= watermark)
        return bool(due) and self._try(stage, key, due[: self.timers_per_bundle()])

    def _try(self, stage, key, timers):
        """Run one bundle, and commit it unless it fails."""
        self.bundles += 1
        assert self.bundles < MOST_BUNDLES, "the job does not come to rest"
        state = self.state[stage.name][key].draft()
        elements = [] if timers else [state.in_flight.pop(0)]
        if stage.name in self.graph.stateful:
            decode = self.graph.coder(stage.name).decode
            elements = [x.with_value(decode(x.value)) for x in elements]
        try:
            made = stage.bundle(state, elements, timers)
        except Exception as error:
            self.errors[stage.name, key] = error
            return False
        if not self.loses_commit():
            self.state[stage.name][key] = state
            for target, element in made:
                self._deliver(stage.name, target, element)
        return True

    def _deliver(self, sender, target, element):
        if isinstance(target, int):
            self.outputs[target].append((element.timestamp_micros / 1e6, element.value))
            if element.timestamp_micros < self.output_watermarks.get(sender, -math.inf):
                self.late.append(self.outputs[target][-1])
            return
        coder, key = self.graph.coder(target), element.value[0]
        keys = coder.key_coder() if coder.is_kv_coder() else coder
        state = self.state[target].setdefault(keys.encode(key), KeyState(key))
        state.in_flight.append(element.with_value(coder.encode(element.value)))
