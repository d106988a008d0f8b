"""The store that ``build`` writes, and the checks that keep what it already holds sound."""

import argparse
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from beam_sketches.cli import selecting
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import algebra, paths
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.linear import conversion_obstacle
from beam_sketches.store import files, layout, periods
from beam_sketches.store.layout import Timing
from beam_sketches.store.periods import Period
from beam_sketches.store.rows import check_names
from beam_sketches.store.store import SketchStore


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a store, with a sketch for each group and period").add_argument
    add("--group-by", action="append", metavar="NAME", help="a column to group by; may be repeated")
    add("--time", metavar="NAME", help="a column of times, or of seconds since 1970")
    add("--every", metavar="PERIOD", help=selecting.PERIODS)
    selecting.add_time_zone(parser)
    add(
        "--shard",
        metavar="NAME",
        help="shards add up, and one that is built again replaces its sketches "
        "(default: a name made from the inputs and columns)",
    )


@dataclass(frozen=True)
class StoreOutput:
    path: str
    keys: Sequence[str]
    period: Period | None
    shard: str

    taken: tuple[int, int] | None = None
    """The times, in microseconds, for which this build might repeat an earlier build's events."""

    @classmethod
    def of(cls, args: argparse.Namespace) -> Self | None:
        """None if the output is one sketch file."""
        if (args.time is None) != (args.every is None):
            raise CommandError("--time and --every go together, as in --time sent --every hour")
        if args.time is None and args.time_zone is not None:
            raise CommandError("--time-zone needs --time and --every")
        if args.time is None and not args.group_by:
            if args.shard is not None:
                raise CommandError("--shard is for a store; give --group-by, or --time and --every")
            return None
        check_names(keys := args.group_by or [])
        period = None
        if args.every is not None:
            every = selecting.period("--every", args.every)
            period = Period.of(every, periods.zone_of(args.time_zone))
        output = cls(paths.resolve(args.output), keys, period, args.shard or _shard_name(args))
        if (store := output.existing()) is None:
            return output
        output._check_layout(store)
        if args.shard or output.shard in store.shards():
            return output
        if (span := store.span()) is None:
            raise output.clash("these groups")
        return replace(output, taken=(layout.to_micros(span[0]), layout.to_micros(span[1])))

    def existing(self) -> SketchStore | None:
        """The store, if it has rows already."""
        if files.is_store(self.path):
            return store if (store := SketchStore(self.path)).sketch_columns else None
        if not paths.is_url(self.path) and os.path.isfile(self.path):
            raise CommandError(f"{self.path} is a file, and a store is a folder; give another -o")
        if paths.is_folder(self.path) and paths.walk(self.path):
            raise CommandError(f"{self.path} holds other files; give -o a new or an empty folder")
        return None

    def clash(self, what: str) -> CommandError:
        return CommandError(
            f"{self.path} has sketches for {what} from another build; give --shard a new name to "
            "add to them, or that build's, which info lists, to replace them"
        )

    def _check_layout(self, store: SketchStore) -> None:
        timing = Timing.TIMELESS if self.period is None else Timing.WINDOWS
        if store.measures is not None or store.timing is Timing.SNAPSHOTS:
            problem = "holds a summary or snapshots, which build does not make"
        elif store.timing is not timing:
            problem = f"was built {'with' if self.period is None else 'without'} --time"
        elif set(store.keys) != set(self.keys):
            problem = f"is grouped by {', '.join(store.keys) or 'nothing'}"
        else:
            return
        raise CommandError(f"{self.path} {problem}; build into a new store")

    def key_types(self) -> list[str | None]:
        """For each of ``keys``, "int" or "str" if the store has that type for it already."""
        if (store := self.existing()) is None:
            return [None] * len(self.keys)
        stored = store.key_schema
        names = {"int64": "int", "string": "str", "large_string": "str"}
        return [names.get(str(stored.field(key).type)) for key in self.keys]

    def check_sketch(self, template: AnySketch) -> None:
        """Raise unless the store's sketches and this one can be added up."""
        if (store := self.existing()) is None:
            return
        held = store.template()
        if (
            held != template
            and conversion_obstacle(held, template)
            and conversion_obstacle(template, held)
        ):
            raise CommandError(
                f"{self.path} holds {algebra.constructor_call(held)}, which cannot be added to "
                f"{algebra.constructor_call(template)}; give the same kind, flags and --type"
            )


def _shard_name(args: argparse.Namespace) -> str:
    """The same whenever the same build is run again. Standard input is never the same."""
    inputs = sorted(os.urandom(8).hex() if x == "-" else paths.resolve(x) for x in args.inputs)
    build = inputs, args.sheet, args.column, args.weight, args.time, args.every, args.time_zone
    return f"build-{hashlib.sha256(ascii(build).encode()).hexdigest()[:12]}"
