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


def test_precombining_leaves_another_template_to_the_shard():
    """If this job is the wrong one, converting the old job's messages could lose their data."""
    old = Job(SparseSketch(33), 10, 0, shards=1)
    messages = [x for item in (1, 2) for x in old.messages([(1, ("k", (item, 1)))])]

    step = routing.Precombine(Packer(TEMPLATE), old.schedule)
    step.start_bundle()
    sent = [x for shard, data in messages for x in step.process(((shard, 0), data))]

    assert [*sent, *step.finish_bundle()] == messages
