"""Beam's DataFrames need an older pandas than the other tests run with."""

import apache_beam as beam
import pytest

from beam_sketches import measures as m
from beam_sketches.transforms import Summarize
from tests.transforms.harness import execute


@pytest.mark.dataflow
def test_the_rows_go_straight_into_a_dataframe():
    from apache_beam.dataframe.convert import to_dataframe, to_pcollection

    rows = [beam.Row(route=route, ms=ms) for route, ms in [("/a", 1.0), ("/a", 3.0), ("/b", 5.0)]]
    measures = {"n": m.Count(), "mean": m.Mean("ms"), "p": m.Quantiles("ms", [1])}
    measures |= {"top": m.Top("route", 1), "open": m.ActiveKeys("route")}

    def build(pipeline):
        frame = to_dataframe(pipeline | beam.Create(rows) | Summarize(measures, group_by="route"))
        return to_pcollection(frame[(frame.n > 1).astype(bool)][["route", "n", "mean"]])

    assert [tuple(x.value) for x in execute(build).outputs[0]] == [("/a", 2, 2.0)]
