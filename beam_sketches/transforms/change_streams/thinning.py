"""Which of a key's settled changes must be kept."""

from collections.abc import Iterator

from beam_sketches.transforms.change_streams.changes import READ, UNKNOWN, UPDATE, Change
from beam_sketches.transforms.change_streams.rows import unchanged


def thinned(log: list[Change], last: int, floor: int) -> list[Change]:
    """The log with few changes up to the index ``last``, none of them earlier than ``floor``."""
    kept = [_settled(log[index], floor) for index in sorted(_still_needed(log, last))]
    return kept + log[last + 1 :]


def _settled(change: Change, floor: int) -> Change:
    old = change.old if change.serial < 0 else UNKNOWN  # it may be needed to order a tie
    time = max(change.time, floor)
    return change._replace(time=time, element=None, transaction=0, old=old, pending=0)


def _still_needed(log: list[Change], last: int) -> set[int]:
    """Of the changes up to ``last``, those that it rests on, or that put a repeat in its place.

    A repeat is sent later than its original. Without the original, the repeat of a read could
    replace a newer change, and that of a change could outrank a newer read.
    """
    if last < 0:
        return set()
    needed = {last, *_suppliers(log, last)}
    reads = [index for index in range(last + 1) if log[index].op == READ]
    others = [index for index in range(last + 1) if log[index].op != READ]
    if not others:
        return needed
    newest = log[others[-1]]
    if newest.serial < 0:  # changes that share a position, and the one that they follow from
        tied = [index for index in others if log[index].position == newest.position]
        needed.update(range(max(tied[0] - (len(tied) > 1), 0), tied[-1] + 1))
    lowest = log[min(needed.intersection(others), default=others[-1])].position
    high = [i for i in reads if log[i].position is not None and log[i].position >= lowest]
    needed.update(high[-1:])
    for read_index in needed.intersection(reads):
        needed.update([index for index in others if index < read_index][-1:])
    return needed


def _suppliers(log: list[Change], last: int) -> Iterator[int]:
    """The changes that hold the values for which an update has placeholders."""
    wanted = unchanged(log[last].gaps) if log[last].op == UPDATE else set()
    for index in reversed(range(last)):
        if not wanted:
            return
        rest = wanted & unchanged(log[index].gaps) if log[index].op == UPDATE else set()
        if rest != wanted:
            yield index
        wanted = rest
