"""Write and read the blocks of one template, and add up messages."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from beam_sketches.core import totals
from beam_sketches.core.errors import IncompatibleSketchError
from beam_sketches.core.totals import Templates, total_for
from beam_sketches.transforms.folding.blocks import BlockEntry, PartialBlock, block_header
from beam_sketches.transforms.running.messages import Message
from beam_sketches.transforms.running.replaying import replayed
from beam_sketches.transforms.running.schedule import Schedule

BLOCK_BYTES = 1 << 20
"""No value in state or in a shuffle is larger than this and one sketch."""

_ENTRY_BYTES = 16  # an entry's time, and msgpack's framing


class Packer:
    """Writes blocks for one template. Reads those of other templates too, where it can."""

    def __init__(self, template: Templates) -> None:
        self.template, self.stored_template = template, totals.templates_to_bytes(template)
        self._header = block_header(template)

    def write(self, entries: Iterable[BlockEntry]) -> Iterator[bytes]:
        held: list[BlockEntry] = []
        nbytes = 0
        for entry in entries:
            key, _, partial = entry
            held.append(entry)
            nbytes += len(key) + len(partial) + _ENTRY_BYTES
            if nbytes >= BLOCK_BYTES:
                yield PartialBlock.of(self.template, held).to_bytes()
                held, nbytes = [], 0
        if held:
            yield PartialBlock.of(self.template, held).to_bytes()

    def wrote(self, block: bytes) -> bool:
        """Whether the block is for this template, and not from before an update that changed it."""
        return block.startswith(self._header)

    def read(self, data: bytes) -> Iterable[BlockEntry]:
        block = PartialBlock.from_bytes(data)
        if self.wrote(data):
            return block.entries()
        return (
            (key, time, converted)
            for key, time, partial in block.entries()
            for converted in self.converted(partial, block.template)
        )

    def converted(self, partial: bytes, old: Templates) -> list[bytes]:
        """The data of another template's partial, or IncompatibleSketchError."""
        if (problem := totals.obstacle(old, self.template)) is None:
            return totals.converted(partial, old, self.template)
        if (partials := replayed(partial, old, self.template)) is None:
            raise IncompatibleSketchError(
                f"events were added to {totals.described(old)} by another version of this job, "
                f"and do not convert to {totals.described(self.template)}: {problem}"
            )
        return partials

    def compacted(self, messages: Iterable[Message], schedule: Schedule) -> Iterator[Message]:
        """The same events, with one partial for each key and snapshot."""
        groups: dict[tuple[int, int, int], list[Message]] = defaultdict(list)
        for message in messages:
            groups[message.type, message.shards, schedule.after(message.latest)].append(message)
        for group in groups.values():
            if len(group) == 1:
                yield group[0]
                continue
            start, latest = min(x.start for x in group), max(x.latest for x in group)
            blocks = list(self.write(self._sums(x.block for x in group if x.block)))
            for block in blocks or [b""]:
                yield group[0]._replace(start=start, latest=latest, block=block)

    def _sums(self, blocks: Iterable[bytes]) -> Iterator[BlockEntry]:
        partials: dict[bytes, list[bytes]] = defaultdict(list)
        for block in blocks:
            for key, _, partial in self.read(block):
                partials[key].append(partial)
        for key, parts in partials.items():
            for partial in parts if len(parts) == 1 else total_for(self.template, parts).partials():
                yield key, 0, partial
