"""What a runner keeps for a Summarize job is read by every later release.

state-1.msgpack holds the templates, and an accumulator of ``requests(400)``. Never write it again.
"""

from pathlib import Path

import msgpack

from beam_sketches.core.totals import templates_from_bytes
from beam_sketches.transforms import SummarizeFn
from tests.transforms.summarizing.requests import MEASURES, Request, exact, plain, requests


def test_the_state_of_version_1_is_read_and_added_to():
    templates, partials = msgpack.unpackb(Path(__file__).with_name("state-1.msgpack").read_bytes())
    fn, later = SummarizeFn(MEASURES, weight="delta", schema=Request), requests(50, seed=1)
    assert templates_from_bytes(templates) == fn._summary.templates
    assert plain(fn.extract_output(fn.add_inputs(([], partials), later))) == exact(
        requests(400) + later
    )
