"""With checkpoints and a live topic, every output has the bytes of a local sketch."""

import pytest

from tests.runners.live import Live

pytestmark = pytest.mark.flink


@pytest.fixture
def live(flink, kafka, tmp_path):
    topic = Live(flink, kafka, tmp_path)
    yield topic
    topic.stop_writing()


def get_ahead_of_a_checkpoint(live, job):
    """So that a restore has both state to load and events to replay."""
    live.wait_for_progress(job)
    job.wait_for_checkpoint()
    live.wait_for_progress(job, seconds=0)
    assert job.restores() == 0


def recover(live, job):
    job.wait_for(job.restores, "a restore")
    live.wait_for_progress(job)
    live.check(job)


def test_killed_worker(flink, live):
    job = live.submit(flink.flags(checkpoint_millis=3000, retries=1000))
    get_ahead_of_a_checkpoint(live, job)
    assert flink.workers.kill_workers()
    recover(live, job)


def test_killed_task_manager_with_rocksdb(flink, live):
    job = live.submit(flink.flags(checkpoint_millis=3000, retries=1000, rocksdb=True))
    get_ahead_of_a_checkpoint(live, job)
    assert "RocksDB" in job.call("checkpoints/config")["state_backend"]
    flink.task_manager.kill()
    flink.start_task_manager()
    recover(live, job)


def test_frequent_checkpoints_and_a_savepoint_at_another_parallelism(flink, live):
    """With --finish_bundle_before_checkpointing, which ``flags`` has, nothing is short."""
    job = live.submit(flink.flags(checkpoint_millis=100))
    job.wait_for(lambda: len(job.checkpoints()) >= 60, "60 checkpoints")
    live.wait_for_progress(job)
    job = live.submit(flink.flags(checkpoint_millis=3000, savepoint=job.stop(), parallelism=3))
    job.wait_until_running()
    assert max(step["parallelism"] for step in job.call("plan")["plan"]["nodes"]) == 3
    recover(live, job)
