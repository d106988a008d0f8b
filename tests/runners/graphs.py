"""Faults in a pipeline's graph that a local runner forgives and Flink or Dataflow does not."""

from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.pipeline_context import PipelineContext

_URNS = common_urns.primitives


def mixed_flattens(graph):
    """The steps whose inputs and output differ in coder. Flink passes bytes on as they are."""
    collections = graph.components.pcollections
    return [
        step.unique_name
        for step in graph.components.transforms.values()
        if step.spec.urn == _URNS.FLATTEN.urn
        and len({collections[x].coder_id for x in [*step.inputs.values(), *step.outputs.values()]})
        > 1
    ]


def shuffles(graph):
    """The coder of the input of each grouping and each stateful step, by the step's name."""
    components = graph.components
    context, coders = PipelineContext(components), {}
    for step in components.transforms.values():
        is_pardo = step.spec.urn == _URNS.PAR_DO.urn
        pardo = beam_runner_api_pb2.ParDoPayload.FromString(step.spec.payload if is_pardo else b"")
        if pardo.state_specs or step.spec.urn == _URNS.GROUP_BY_KEY.urn:
            (source,) = (x for tag, x in step.inputs.items() if tag not in pardo.side_inputs)
            coders[step.unique_name] = context.coders[components.pcollections[source].coder_id]
    return coders


def unsteady_keys(graph):
    """The steps for which equal keys may have different bytes."""
    return [name for name, x in shuffles(graph).items() if not x.key_coder().is_deterministic()]
