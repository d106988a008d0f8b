"""Find a store's files of rows, without listing the days that a question does not touch."""

import os
from collections.abc import Iterable, Sequence

from beam_sketches.core import paths
from beam_sketches.store import layout
from beam_sketches.store.layout import DAY, EARLIEST, LATEST, DataFile, Timing
from beam_sketches.store.notes import Notes, steady_listing

# Past so many days, one listing of everything is cheaper than one for each day.
_MOST_DAYS, _MOST_REMOTE_DAYS = 400, 40


def is_store(path: str) -> bool:
    path = paths.resolve(path)
    return paths.is_folder(path) and bool(Notes.read(path).timings() or all_files(path))


def all_files(root: str) -> list[DataFile]:
    """In order of time. Those of another store, in a folder below this one, are left out."""
    inside = len(layout.joined(root, ""))
    return [x for x in files_below([root]) if x.path[inside:].replace(os.sep, "/").count("/") == 1]


def window_files(root: str, start: int, end: int) -> list[DataFile]:
    """Those that may hold a window that reaches into the range."""
    days = range(max(start - DAY, EARLIEST) // DAY, min(end - 1, LATEST) // DAY + 1)
    if len(days) > (_MOST_REMOTE_DAYS if paths.is_url(root) else _MOST_DAYS):
        found = all_files(root)
    else:
        found = files_of_days(root, Timing.WINDOWS, [*days, None])
    return [file for file in found if file.first < end and file.last > start]


def files_of_days(root: str, timing: Timing, days: Iterable[int | None]) -> list[DataFile]:
    return files_below([layout.joined(root, layout.folder_name(timing, day)) for day in days])


def files_below(folders: Sequence[str]) -> list[DataFile]:
    return sorted(filter(None, map(DataFile.at, steady_listing(folders, layout.UPKEEP_SUFFIX))))


def overlapping_runs(files: Sequence[DataFile]) -> list[list[DataFile]]:
    """Files in order of time, cut wherever none spans the cut. Each run can be judged alone."""
    runs: list[list[DataFile]] = []
    reach = EARLIEST
    for file in files:
        if file.first >= reach:
            runs.append([])
        runs[-1].append(file)
        reach = max(reach, file.last)
    return runs
