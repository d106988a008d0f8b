"""The graph of every transform is fit for Flink. No runner is needed to see that."""

import copy
from typing import Any

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import transforms
from tests.runners import catalog, events, graphs

CASES = {bounded: [*catalog.cases(bounded), *catalog.storage_cases()] for bounded in (True, False)}
EVERY = [
    pytest.param(case, bounded, id=f"{case.name}, {'batch' if bounded else 'stream'}")
    for bounded, cases in CASES.items()
    for case in cases
]


def source(bounded):
    """For a job server, since a transform may build less for a direct runner."""
    pipeline = beam.Pipeline(options=PipelineOptions(["--runner=PortableRunner"]))
    rows = pipeline | beam.Impulse() | beam.Map(lambda _: events.ROWS[0]).with_output_types(Any)
    rows.is_bounded = bounded
    return rows


def faults(pcoll):
    graph = pcoll.pipeline.to_runner_api()
    return graphs.mixed_flattens(graph) + graphs.unsteady_keys(graph)


def test_the_catalog_has_every_transform():
    names = {case.name.split()[0] for case in CASES[True]}
    assert set(transforms.__all__) - names == {"SketchCoder"}


@pytest.mark.parametrize(("case", "bounded"), EVERY)
def test_flattens_and_keys(case, bounded):
    """Dead letters only add steps, so they are asked for wherever they can be."""
    rows, transform = source(bounded), copy.copy(case.transform)
    if hasattr(transform, "with_exception_handling"):
        transform = transform.with_exception_handling()
    case.feed(rows) | "Subject" >> transform
    assert faults(rows) == []


@pytest.mark.parametrize(("case", "bounded"), EVERY)
def test_no_step_is_hinted_as_object(case, bounded):
    """Beam refuses rows with a schema for it, and refuses it for any typed step that follows."""
    hints = {}

    class Collect(beam.pipeline.PipelineVisitor):
        def visit_transform(self, node):
            declared = node.transform.get_type_hints()
            hints[node.full_label] = str([declared.input_types, declared.output_types])

    rows = source(bounded)
    case.feed(rows) | "Subject" >> copy.copy(case.transform)
    rows.pipeline.visit(Collect())
    assert any(step.startswith("Subject") for step in hints)
    assert {step: x for step, x in hints.items() if "'object'" in x} == {}


@pytest.mark.parametrize("hints", [(str, Any), (Any, str), (Any, Any), (int, str)], ids=str)
def test_two_sides_with_their_own_hints(hints):
    rows = source(True)
    sides = [
        rows | f"Side{i}" >> beam.Map(lambda row: row).with_output_types(tuple[hint, int])
        for i, hint in enumerate(hints)
    ]
    tuple(sides) | transforms.HeavyChanges.PerKey()
    assert faults(rows) == []


def test_the_check_finds_both_faults():
    rows = source(True)
    texts = rows | beam.Map(str).with_output_types(str)
    (texts, rows | beam.Map(len).with_output_types(int)) | "Mixed" >> beam.Flatten()
    graph = (texts | beam.WithKeys(len) | "Group" >> beam.GroupByKey()).pipeline.to_runner_api()
    assert graphs.mixed_flattens(graph) == ["Mixed"]
    assert graphs.unsteady_keys(graph) == []

    components = graph.components
    (group,) = (x for x in components.transforms.values() if x.unique_name == "Group")
    pair = components.coders[components.pcollections[next(iter(group.inputs.values()))].coder_id]
    components.coders[pair.component_coder_ids[0]].CopyFrom(
        beam.coders.PickleCoder().to_runner_api(None)
    )
    assert graphs.unsteady_keys(graph) == ["Group"]
