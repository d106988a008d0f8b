"""WriteSketches and ReadSketches."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.transforms import trigger, userstate, window
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.userstate import ReadModifyWriteRuntimeState
from apache_beam.transforms.window import BoundedWindow
from apache_beam.typehints import Tuple
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming

from beam_sketches.core import group_keys, paths, sketch_names
from beam_sketches.core.errors import CorruptSketchError, InvalidParameterError, brief
from beam_sketches.core.linear import LinearSketch, from_bytes
from beam_sketches.core.wire.frame import read_file
from beam_sketches.transforms import checkpoints
from beam_sketches.transforms.folding.elements import pair, require_sketch
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.storage import names
from beam_sketches.transforms.storage.names import NO_PANE, Stem
from beam_sketches.transforms.windows import WithWindowing

NameParts = tuple[bool, str, str]
"""Whether there is a key, its text, and the times."""

Pane = tuple[int, bytes]
"""Its index, or NO_PANE, and the stored sketch."""

# Runners find state by this name when a job is updated.
_NEWEST = beam.DoFn.StateParam(
    userstate.ReadModifyWriteStateSpec("newest_pane", beam.coders.VarIntCoder())
)


class WriteSketches(beam.PTransform):
    """Write each sketch, or each ``(key, sketch)``, to a file, and output the paths.

    The name is ``PREFIX[-KEY][-START-END][-paneN].sketch``. It depends on nothing but the key, the
    window and the pane, so a retry replaces its own file. Panes that an earlier run left for the
    same key and window are deleted. Accumulating panes replace one another, under a name with no
    pane. In the global window, an element's own timestamp stands for START-END. In a batch,
    sketches that would share a name are numbered. A stream must have one sketch for each name, as
    Sketch and RunningSketch output.
    """

    def __init__(self, prefix: str | os.PathLike[str]) -> None:
        super().__init__()
        self._prefix = os.fspath(prefix)

    def display_data(self) -> dict[str, object]:
        return {"prefix": self._prefix}

    def expand(self, pcoll: PCollection) -> PCollection:
        checkpoints.warn_if_unsafe(pcoll)
        windowing = pcoll.windowing
        store = self._prefix, paths.options_to_carry(pcoll.pipeline.options), windowing
        named = pcoll | "Name" >> beam.ParDo(_Name()).with_output_types(tuple[NameParts, Pane])
        if pcoll.is_bounded:
            return (
                named
                | "Unwindow" >> beam.WindowInto(window.GlobalWindows())
                | "ByName" >> beam.GroupByKey()
                | "Write" >> beam.ParDo(_WriteAllPanes(*store)).with_output_types(str)
            )
        # It has state, so a shuffle by name comes first, and no write holds up the step before.
        write = "Write" >> beam.ParDo(_WriteEachPane(*store)).with_output_types(str)
        if not windowing.windowfn.is_merging():
            return named | write
        # State is not allowed in windows that merge. These have merged, and only need to stay.
        merged = Windowing(window.FixedWindows(1), allowed_lateness=windowing.allowed_lateness)
        return named | "Hold" >> WithWindowing(merged) | write | "Free" >> WithWindowing(windowing)


class _Name(beam.DoFn):
    def process(
        self,
        element: Element,
        current: BoundedWindow = beam.DoFn.WindowParam,
        pane: PaneInfo = beam.DoFn.PaneInfoParam,
        time: Timestamp = beam.DoFn.TimestampParam,
    ) -> Iterator[tuple[NameParts, Pane]]:
        keyed = isinstance(element, tuple)
        key, sketch = pair(element, "(key, sketch)") if keyed else ("", element)
        data = require_sketch(sketch).to_bytes()
        plain = pane.timing == PaneInfoTiming.UNKNOWN or (
            pane.is_first and pane.timing == PaneInfoTiming.ON_TIME
        )
        place = keyed, group_keys.to_text(key), names.times_text(current, time)
        yield place, (NO_PANE if plain else pane.index, data)


class _Write(beam.DoFn):
    def __init__(self, prefix: str, options: PipelineOptions | None, windowing: Windowing) -> None:
        self._prefix, self._options = prefix, options
        self._accumulating = windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING
        self._merging = windowing.windowfn.is_merging()

    def start_bundle(self) -> None:
        paths.use_options(self._options)
        self._listing = paths.Listing()

    def _stem(self, place: NameParts) -> Stem:
        keyed, key, times = place
        return Stem(self._prefix, key if keyed else None, times)


class _WriteAllPanes(_Write):
    """A batch has all the files of a key and window at hand, so any other is stale."""

    def process(self, element: tuple[NameParts, Iterable[Pane]]) -> Iterator[str]:
        stem, panes = self._stem(element[0]), list(element[1])
        if self._accumulating:
            last = max(pane for pane, _ in panes)
            panes = [(NO_PANE, data) for pane, data in panes if pane == last]
        files = list(_numbered(panes))
        fresh = {stem.path(pane, number)[0] for pane, number, _ in files}
        for path, pane in stem.files(self._listing):
            # With no times, "left-pane1" may be another key.
            if path not in fresh and (stem.times or pane == NO_PANE):
                paths.remove(path)
        return (_write(stem, pane, data, number) for pane, number, data in files)


class _WriteEachPane(_Write):
    """A file is stale if its pane is past the newest that this job has written.

    That is kept in state, which a restore takes back along with the panes themselves, and which
    protects a later pane that overtakes an earlier one.
    """

    def process(
        self,
        element: tuple[NameParts, Pane],
        current: BoundedWindow = beam.DoFn.WindowParam,
        newest: ReadModifyWriteRuntimeState = _NEWEST,
    ) -> Iterator[str]:
        place, (pane, data) = element
        stem, index = self._stem(place), max(pane, 0)
        # In the global window a time in the name is the pane's own, and state would never expire.
        if stem.times and isinstance(current, window.GlobalWindow):
            yield _write(stem, NO_PANE if self._accumulating else pane, data)
            return
        written = newest.read()
        if written is None:  # a job that was updated may have written those before
            written = index - 1
        newest.write(max(written, index))
        if not self._accumulating:
            own, _ = stem.path(pane)
            for path, other in stem.files(self._listing):
                if path != own and (max(other, 0) > written or max(other, 0) == index):
                    paths.remove(path)
            yield _write(stem, pane, data)
        elif index >= written:
            yield self._replace_earlier(stem, data)

    def _replace_earlier(self, stem: Stem, data: bytes) -> str:
        """An accumulating pane holds the earlier ones, and the sessions that it took in."""
        own = _write(stem, NO_PANE, data)
        stale = [path for path, _ in stem.files(self._listing) if path != own]
        if self._merging:
            stale += stem.files_within(paths.Listing())  # afresh: this bundle may have written some
        for path in stale:
            paths.remove(path)
        return own


def _numbered(panes: Iterable[Pane]) -> Iterator[tuple[int, str, bytes]]:
    contents = defaultdict(list)
    for pane, data in sorted(panes):  # so that a retry gives each the same number
        contents[pane].append(data)
    for pane, files in contents.items():
        for i, data in enumerate(files):
            yield pane, f"-{i:05d}-of-{len(files):05d}" if len(files) > 1 else "", data


def _write(stem: Stem, pane: int, data: bytes, number: str = "") -> str:
    path, notes = stem.path(pane, number)
    for note in notes.items():
        paths.replace(*note)
    paths.replace(path, data)
    return path


class ReadSketches(beam.PTransform):
    """The sketches in the files that match a pattern. No match, or a bad file, fails the job.

    Each is in the global window. Its timestamp is the last moment of the window in its name, or
    else its snapshot's time, so WindowInto can roll files up.

    With ``key_type`` it outputs ``(key, sketch)``, with the keys that WriteSketches was given. The
    pattern then has a ``*`` where they start. The type is one such as str, int, bytes or date, a
    function of the key's text, or a tuple of these.

    With ``latest`` it reads, for each key, only the file with the latest time in its name, and the
    sketch has that timestamp. These are what RunningSketch takes as ``initial``.
    """

    def __init__(
        self, pattern: str | os.PathLike[str], *, key_type: object = None, latest: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(pattern, str | os.PathLike):
            raise InvalidParameterError(f"the pattern must be a path, not {brief(pattern)}")
        self._pattern, self._latest = os.fspath(pattern), latest
        self._key_of = None if key_type is None else names.key_reader(self._pattern, key_type)
        self._key_hint = key_type if key_type in (str, int, bytes) else Any

    def display_data(self) -> dict[str, object]:
        return {"pattern": self._pattern}

    def expand(self, begin: PBegin) -> PCollection:
        options = paths.options_to_carry(begin.pipeline.options)
        output = Tuple[self._key_hint, LinearSketch] if self._key_of else LinearSketch
        return (
            begin
            | "Pattern" >> beam.Create([self._pattern])
            | "Match" >> beam.FlatMap(_match, options, self._latest)
            | "Spread" >> beam.Reshuffle()
            | "Read" >> beam.Map(_read, options, self._key_of).with_output_types(output)
        )


def _match(pattern: str, options: PipelineOptions | None, latest: bool) -> Sequence[Element]:
    paths.use_options(options)
    found = sketch_names.recent_matches(pattern) if latest else paths.match_as_beam(pattern)
    if not found:
        raise FileNotFoundError(f"no sketch file matches {pattern!r}; a prefix needs a * after it")
    if latest:
        return [_dated(path, time) for path, time in sketch_names.latest_of(found)]
    parsed = list(map(sketch_names.parse, found))
    snapshots = Counter(name.series for name in set(parsed) if name.is_snapshot)
    if max(snapshots.values(), default=0) > 1:
        logging.getLogger(__name__).warning(
            "%r matches several snapshots of one key. Each holds the events of those before it, so "
            "do not add them up; latest=True reads only the last",
            pattern,
        )
    return [
        path if name.end is None else _dated(path, name.end - (name.start is not None))
        for path, name in zip(found, parsed, strict=True)
    ]


def _dated(path: str, micros: int) -> Element:
    return window.TimestampedValue(path, Timestamp(micros=micros))


def _read(
    path: str, options: PipelineOptions | None, key_of: Callable[[str], Element] | None
) -> Element:
    paths.use_options(options)
    try:
        with paths.reading(path) as file:
            sketch = from_bytes(read_file(file))
    except CorruptSketchError as error:
        raise CorruptSketchError(f"{path}: {error}") from None
    return sketch if key_of is None else (key_of(path), sketch)
