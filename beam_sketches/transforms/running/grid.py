"""The grid of event-time intervals on which RunningSketch takes its snapshots."""

import numbers
from collections.abc import Hashable
from datetime import timedelta
from typing import Any

from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.transforms.folding.fold import Fold
from beam_sketches.transforms.folding.partials import Partial

_END_OF_TIME = GlobalWindow().max_timestamp().micros - 1000  # a timer must lie inside its window


class Grid:
    """Interval ``i`` runs from ``i * every`` after the epoch to just before the next."""

    def __init__(self, every: Any) -> None:
        seconds = every.total_seconds() if isinstance(every, timedelta) else every
        if isinstance(seconds, Duration):
            seconds = seconds.micros / 1e6
        number = isinstance(seconds, numbers.Real) and not isinstance(seconds, bool)
        self.micros = round(seconds * 1e6) if number and 0 < seconds < 1e10 else 0
        if not self.micros or self.micros % 1000:  # runners keep time to the millisecond
            raise InvalidParameterError(
                "every must be a timedelta or a number of seconds, above 0 and in whole "
                f"milliseconds, not {brief(every)}"
            )

    def interval_of(self, time: Any) -> int:
        return int(time.micros // self.micros)

    def end_of(self, interval: int) -> Any:
        return Timestamp(micros=min((interval + 1) * self.micros, _END_OF_TIME))

    def last_moment_of(self, interval: int) -> Any:
        return self.end_of(interval) - Duration(micros=1000)


class FoldIntervals(Fold):
    """Outputs ``((key, interval), partial sketch)``."""

    def __init__(self, *arguments: Any, grid: Grid, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._grid = grid

    def _group(self, key: Any, windowed: Any) -> Hashable:
        return key, windowed.timestamp.micros // self._grid.micros

    def _output(self, partial: Partial) -> Any:
        key = partial.key, self._grid.interval_of(partial.latest)
        return super()._output(partial).with_value((key, partial.sketch))
