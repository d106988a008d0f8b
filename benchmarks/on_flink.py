"""CPU time for each event from Kafka, on Flink: ``python -m benchmarks.on_flink [SECTION...]``.

It is that of the Python workers and the task manager together. Each job has one task for each step,
and checkpoints every 5 s. It is warmed up through one answer, and timed until its last answer.
"""

import argparse
from collections.abc import Iterator, Sequence

from benchmarks import flink_events, flink_rig
from benchmarks.flink_events import BURST, cost_of
from benchmarks.flink_orders import DoesNothing, FlinkSql, Follower, Sketches
from benchmarks.flink_rig import Cost, Rig
from benchmarks.tables import ratio, table

CHANGES, STEADY_RATE, STEADY_SECONDS = 200_000, 2000, 8


def sketches(rig: Rig) -> None:
    def rows() -> Iterator[list[object]]:
        for work, ours, peer, theirs in flink_events.CONTESTS:
            own = cost_of(rig, ours, BURST // 2, BURST)  # enough to load a full sketch's kernels
            other = cost_of(rig, theirs, BURST // 10, BURST)
            yield [work, own, peer, other, ratio(other.total / own.total)]

    table(["Work", "µs an event", "Peer", "Its µs", "Its time over ours"], rows())


def bundles(rig: Rig) -> None:
    """Dataflow's streams often have bundles of an element or two."""

    def changes(events: int, flags: Sequence[str]) -> Cost:
        with Sketches(rig, flags=flags) as job:
            job.load(events // 2)
            return job.cost(events)

    def rows() -> Iterator[list[object]]:
        for size in (1, 10):
            flags, events = [f"--max_bundle_size={size}"], 300 * size
            nothing, running = (
                cost_of(rig, build, events // 2, events, flags)
                for build in (flink_events.nothing, flink_events.running_globally)
            )
            yield [size, nothing, running, changes(events, flags)]

    header = ["A Map that does nothing", "`RunningSketch.Globally`", "`FromDebezium` in shards too"]
    table(["Events in a bundle; µs an event", *header], rows())


def change_streams(rig: Rig) -> None:
    costs: dict[str, tuple[Cost, Cost]] = {}

    def measure(name: str, follower: Follower, rows: int) -> list[object]:
        """The table has ``rows`` halfway through the changes, a quarter of which add one."""
        with follower as job:
            job.load(rows - CHANGES // 4)
            job.cost(CHANGES // 2)  # until the JVM has compiled what the job runs
            burst = job.cost(CHANGES)
            steady = job.cost(STEADY_RATE * STEADY_SECONDS, STEADY_RATE)
            size = job.checkpoint_bytes_a_row()
        costs[name] = burst, steady
        return [name, f"{rows:,}", burst, f"{burst.java:.1f}", steady, f"{size:.0f}"]

    nothing, shards, sql = "A Map that does nothing", "In shards", "Flink SQL"
    bulk, large = "In shards, read in bulk", "The same, on a larger table"

    def rows() -> Iterator[list[object]]:
        yield measure(nothing, DoesNothing(rig), 100_000)
        yield measure(shards, Sketches(rig), 100_000)
        yield measure(sql, FlinkSql(rig), 100_000)
        yield measure(bulk, Sketches(rig, bulk=True), 100_000)
        yield measure(large, Sketches(rig, bulk=True), 1_000_000)
        with Sketches(rig, shards=False) as job:
            job.load(2000)
            cost = job.cost(4000)
        yield ["State for each row", "2,500", cost, f"{cost.java:.1f}", "", ""]

    def over(ours: str, peer: str, column: int) -> str:
        return ratio(costs[ours][column].total / costs[peer][column].total)

    steady = f"At {STEADY_RATE:,} a second"
    table(
        ["Job", "Rows", "µs a record", "The JVM's part", steady, "Checkpoint bytes a row"], rows()
    )
    contests = [(shards, nothing), (bulk, sql), (large, bulk)]
    table(
        ["Job", "Beside", "Its time over that one's", steady],
        ([ours, peer, over(ours, peer, 0), over(ours, peer, 1)] for ours, peer in contests),
    )


SECTIONS = {section.__name__: section for section in (change_streams, sketches, bundles)}


def run(sections: Sequence[str] = ()) -> None:
    with flink_rig.started() as rig:
        for name in sections or SECTIONS:
            SECTIONS[name](rig)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.on_flink", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}")
    chosen = parser.parse_args().sections
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    run(chosen)
