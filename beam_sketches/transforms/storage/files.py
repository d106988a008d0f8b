"""Sketch files, on any file system that Beam knows."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

import apache_beam as beam
from apache_beam.io.filesystem import BeamIOError, CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_sketches.core import atomic
from beam_sketches.core.errors import CorruptSketchError, InvalidParameterError, brief
from beam_sketches.core.linear import LinearSketch, from_bytes
from beam_sketches.core.wire.frame import read_file
from beam_sketches.transforms.combine_fns import require_sketch
from beam_sketches.transforms.folding.elements import pair

_SUFFIX = ".sketch"


def write_atomically(path: str, data: bytes) -> None:
    """Readers see the old file or the new one, never a part."""
    folder, _ = FileSystems.split(path)
    if FileSystems.get_scheme(path) is None:
        os.makedirs(folder or ".", exist_ok=True)
        atomic.replace(path, data)
        return
    temporary = FileSystems.join(folder, atomic.unfinished_name())
    try:
        with FileSystems.create(temporary, compression_type=CompressionTypes.UNCOMPRESSED) as file:
            file.write(data)
        FileSystems.rename([temporary], [path])
    except BaseException:
        with contextlib.suppress(BeamIOError, OSError):
            FileSystems.delete([temporary])
        raise


class WriteSketches(beam.PTransform):
    """Write each sketch, or each ``(key, sketch)``, to a file, and output the paths.

    The name is ``PREFIX[-KEY][-START-END][-paneN].sketch``. It depends on nothing but the key, the
    window and the pane, so a retry replaces its own file. In the global window, an element's own
    timestamp stands for START-END. In a batch, sketches that would share a name are numbered. A
    stream must have one sketch for each name, as Sketch and RunningSketch output.
    """

    def __init__(self, prefix: str | os.PathLike[str]) -> None:
        super().__init__()
        self._prefix = os.fspath(prefix)

    def display_data(self) -> dict[str, Any]:
        return {"prefix": self._prefix}

    def expand(self, pcoll: Any) -> Any:
        named_type = beam.typehints.Tuple[str, bytes]
        named = pcoll | "Name" >> beam.ParDo(_Name(self._prefix)).with_output_types(named_type)
        if pcoll.is_bounded:
            named = (
                named
                | "Unwindow" >> beam.WindowInto(beam.window.GlobalWindows())
                | "ByName" >> beam.GroupByKey()
                | "Number" >> beam.FlatMapTuple(_numbered).with_output_types(named_type)
            )
        return named | "Write" >> beam.MapTuple(_write).with_output_types(str)


class _Name(beam.DoFn):
    def __init__(self, prefix: str) -> None:
        self._prefix = prefix

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
        time: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any]:
        parts, sketch = [], element
        if isinstance(element, tuple):
            key, sketch = pair(element, "(key, sketch)")
            parts.append(_key_name(key))
        require_sketch(sketch)
        if not isinstance(window, GlobalWindow):
            parts += [_time_name(window.start), _time_name(window.end)]
        elif _is_dated(time):
            parts.append(_time_name(time))
        if pane.timing != PaneInfoTiming.UNKNOWN and not (
            pane.is_first and pane.timing == PaneInfoTiming.ON_TIME
        ):
            parts.append(f"pane{pane.index}")
        is_folder = self._prefix.endswith(("/", os.sep))
        stem = "-".join(parts or ["all"]) if is_folder else "".join(f"-{x}" for x in parts)
        yield self._prefix + stem, sketch.to_bytes()


def _key_name(key: Any) -> str:
    if isinstance(key, tuple):
        return ",".join(map(_key_name, key))
    return quote(key if isinstance(key, str | bytes) else str(key), safe="")


def _is_dated(time: Any) -> bool:
    """False for the two ends of time, which Beam gives to elements that have none."""
    return bool(-62_000_000_000 < time.seconds() < 253_000_000_000)  # the years 1 to 9999


def _time_name(time: Any) -> str:
    if not _is_dated(time):
        return str(time.micros)
    moment = time.to_utc_datetime()
    fraction = f".{moment.microsecond:06d}" if moment.microsecond else ""
    return f"{moment:%Y%m%dT%H%M%S}{fraction}Z"


def _numbered(stem: str, contents: Any) -> Any:
    ordered = sorted(contents)  # so that a retry gives each the same number
    if len(ordered) == 1:
        return [(stem, ordered[0])]
    return [(f"{stem}-{i:05d}-of-{len(ordered):05d}", data) for i, data in enumerate(ordered)]


def _write(stem: str, data: bytes) -> str:
    write_atomically(stem + _SUFFIX, data)
    return stem + _SUFFIX


class ReadSketches(beam.PTransform):
    """The sketches in the files that match a pattern. No match, or a bad file, fails the job."""

    def __init__(self, pattern: str | os.PathLike[str]) -> None:
        super().__init__()
        if not isinstance(pattern, str | os.PathLike):
            raise InvalidParameterError(f"the pattern must be a path, not {brief(pattern)}")
        self._pattern = os.fspath(pattern)

    def display_data(self) -> dict[str, Any]:
        return {"pattern": self._pattern}

    def expand(self, begin: Any) -> Any:
        return (
            begin
            | "Pattern" >> beam.Create([self._pattern])
            | "Match" >> beam.FlatMap(_match)
            | "Spread" >> beam.Reshuffle()
            | "Read" >> beam.Map(_read).with_output_types(LinearSketch)
        )


def _match(pattern: str) -> list[str]:
    found = [file.path for file in FileSystems.match([pattern])[0].metadata_list]
    paths = [path for path in found if not atomic.is_unfinished(path)]
    if not paths:
        raise FileNotFoundError(f"no sketch file matches {pattern!r}; a prefix needs a * after it")
    return paths


def _read(path: str) -> Any:
    with FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED) as file:
        try:
            return from_bytes(read_file(file))
        except CorruptSketchError as error:
            raise CorruptSketchError(f"{path}: {error}") from None
