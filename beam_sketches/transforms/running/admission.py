"""What a shard does with events that were sent by a wrong update of the job.

On Dataflow each stage commits by itself. So while the shards refuse to run under the wrong template
or shard count, the stage before them goes on, and its messages are still in flight when the right
job is back. Their events have been acknowledged at the source, and exist nowhere else.

A shard takes all that it can of such a message. What it cannot take is a dead letter, which holds
the key and the sketch: counters that do not convert, and keys that belong to another shard.
"""

from collections.abc import Iterable, Iterator
from itertools import zip_longest

from apache_beam.pvalue import TaggedOutput

from beam_sketches.core.errors import IncompatibleSketchError, InvalidParameterError
from beam_sketches.core.group_keys import restored
from beam_sketches.core.totals import Templates, TupleTotal, total_for
from beam_sketches.transforms.failures import Failures
from beam_sketches.transforms.folding.blocks import BlockEntry, PartialBlock, shard_of
from beam_sketches.transforms.key_hints import HintedKeys
from beam_sketches.transforms.running.messages import Message
from beam_sketches.transforms.running.packing import Packer


class Admission:
    """Without dead letters, what cannot be taken is an error."""

    def __init__(
        self, packer: Packer, shards: int, keys: HintedKeys, keyed: bool, dead_letters: bool
    ) -> None:
        self._packer, self._shards, self._keys, self._keyed = packer, shards, keys, keyed
        self._failures = Failures(dead_letters)

    def is_ours(self, message: Message) -> bool:
        """Whether the sender had this job's shard count and template."""
        same_template = not message.block or self._packer.wrote(message.block)
        return message.shards == self._shards and same_template

    def sort_out(
        self, message: Message, shard: int | None
    ) -> tuple[list[Message], list[TaggedOutput]]:
        """Messages with what this shard can take, if one is given, and dead letters of the rest."""
        message = message._replace(shards=self._shards)
        if not message.block:
            return [message], []
        block = PartialBlock.from_bytes(message.block)
        taken: list[BlockEntry] = []
        letters: list[TaggedOutput] = []
        for key, time, partial in block.entries():
            try:
                partials = self._packer.converted(partial, block.template)
            except IncompatibleSketchError as error:
                letters += self._letters(key, block.template, [partial], error)
                continue
            if shard_of(key, self._shards) == shard:
                taken += [(key, time, x) for x in partials]
            else:
                letters += self._letters(key, self._packer.template, partials, _misrouted())
        return [message._replace(block=x) for x in self._packer.write(taken)], letters

    def _letters(
        self, key: bytes, template: Templates, partials: list[bytes], error: Exception
    ) -> Iterator[TaggedOutput]:
        total = total_for(template, partials)
        sums: Iterable[object] = (
            zip_longest(*(x.sketches() for x in total.totals))  # a tuple with one for each measure
            if isinstance(total, TupleTotal)
            else total.sketches()
        )
        for sketch in sums:
            element = (restored(self._keys.from_bytes(key)), sketch) if self._keyed else sketch
            yield self._failures.report(element, error)


def _misrouted() -> InvalidParameterError:
    return InvalidParameterError(
        "events were sent to the wrong shard by a version of this job with another with_shards. "
        "Keep their sketch, and add it to initial= when you next drain and resume"
    )
