"""Have Dataflow refuse an update that a transform's state could not follow.

A stateful step can object to an update only once it runs. By then Dataflow has stopped the old job,
and the stages before that step have committed records in the new, wrong form. But before it stops
anything, Dataflow checks that each stateful step of the old job has one of the same name in the
new. So the settings that must not change are written into the name of a step that does nothing.

Flink needs no guard, since a restore that fails has committed nothing. Nor may it get one: it
stores each timer with its step's number in the graph, so one more step would orphan the timers of
all steps after it in a released job's savepoint.
"""

import apache_beam as beam
from apache_beam.transforms.userstate import BagRuntimeState, BagStateSpec

_UNUSED = beam.DoFn.StateParam(BagStateSpec("unused", beam.coders.BytesCoder()))


def runs_on_dataflow(pipeline: beam.Pipeline) -> bool:
    return "Dataflow" in type(pipeline.runner).__name__


def refuse_updates_that_change(pipeline: beam.Pipeline, settings: str) -> None:
    """For a transform's ``expand`` to call once. Every release must spell ``settings`` alike."""
    if not runs_on_dataflow(pipeline):
        return
    _ = (
        pipeline
        | "BeginGuard" >> beam.Impulse()
        | "KeyGuard" >> beam.Map(_keyed).with_output_types(tuple[int, bytes])
        | f"An update must keep {settings}" >> beam.ParDo(_Stateful())
    )


def _keyed(impulse: bytes) -> tuple[int, bytes]:
    return 0, impulse


class _Stateful(beam.DoFn):
    def process(self, element: tuple[int, bytes], unused: BagRuntimeState = _UNUSED) -> None:
        pass
