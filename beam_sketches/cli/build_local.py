"""``build`` on this machine's cores: a sketch for each thread, added up at the end."""

import threading
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from beam_sketches import LinearSketch
from beam_sketches.cli.tables import Batch, Source, Tally, UpdateReader, scan


def run(
    sources: Sequence[Source], reader: UpdateReader, template: LinearSketch[Any]
) -> tuple[LinearSketch[Any], Tally]:
    sketches: dict[int, LinearSketch[Any]] = {}

    def add(source: Source, batch: Batch) -> Tally:
        items, weights, tally = reader.read(source, batch)
        if len(items):
            if (thread := threading.get_ident()) not in sketches:
                sketches[thread] = template.empty_like()
            sketches[thread].update_many(items, weights)
        return tally

    total, tally = template.empty_like(), Tally()
    with closing(scan(sources, add, "sketching")) as tallies:
        for each in tallies:
            tally.add(each)
    while sketches:
        total += sketches.popitem()[1]
    return total, tally
