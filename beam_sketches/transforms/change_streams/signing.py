"""What the steps that run the engine share."""

from collections.abc import Iterable

from beam_sketches.transforms.change_streams.history import Failure, Rules
from beam_sketches.transforms.change_streams.updates import Move, Viewing
from beam_sketches.transforms.failures import Failures


class Signing(Viewing):
    def __init__(self, rules: Rules, failures: Failures) -> None:
        super().__init__(rules.view)
        self._rules, self._failures = rules, failures

    def _outputs(
        self, moves: list[Move], failures: list[Failure], now: int | None = None
    ) -> Iterable[object]:
        """Dead letters and updates. Call it before writing state, since a failure may raise."""
        letters = [self._failures.report(change.shown(), error) for change, error in failures]
        updates = self._view.stamped(moves, now)
        # Beam's runtime type check uses up any iterator that is not a generator.
        return [*letters, *updates] if letters else updates
