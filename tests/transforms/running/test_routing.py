import pytest

from beam_sketches import SparseSketch
from beam_sketches.transforms.running import routing
from beam_sketches.transforms.running.packing import Packer
from tests.transforms.running.simulator import Job
from tests.transforms.streams import Watermark

TEMPLATE = SparseSketch(20)


@pytest.mark.parametrize(("per_flush", "expected"), [(1, 10), (3, 4), (100, 1)])
def test_precombining_sends_each_event_once_and_flushes_by_size(per_flush, expected, monkeypatch):
    job = Job(TEMPLATE, 10, 0, shards=1)
    messages = [data for item in range(1, 11) for _, data in job.messages([(1, ("k", (item, 1)))])]
    monkeypatch.setattr(routing, "PRECOMBINE_BYTES", per_flush * len(messages[0]) - 1)

    step, sent = routing.Precombine(Packer(TEMPLATE), job.schedule), []
    step.start_bundle()
    for data in messages:
        sent += step.process(((0, 0), data))
    sent += step.finish_bundle()

    assert len(sent) == expected
    job.deliver([x.value for x in sent])
    assert job.play([Watermark(10)]).result() == [("k", 10, dict.fromkeys(range(1, 11), 1))]
