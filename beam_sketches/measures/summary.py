"""Several measures of the same rows, with one sketch for those that would have equal ones."""

from collections.abc import Hashable, Mapping, Sequence

from beam_sketches.core.totals import TupleTotal
from beam_sketches.measures.aggregators import Aggregator
from beam_sketches.measures.answering import Answers, Query, answers
from beam_sketches.measures.definitions import Measure, aggregator_of


class Summary:
    """So a Sum and a Mean of one field cost one sketch, as do two sets of its quantiles."""

    def __init__(self, measures: Mapping[str, Measure]) -> None:
        self.by_name = {name: aggregator_of(measure) for name, measure in measures.items()}
        distinct: dict[Hashable, Aggregator] = {}
        for aggregator in self.by_name.values():
            distinct.setdefault(aggregator.state, aggregator)
        self.aggregators = list(distinct.values())
        """One for each sketch."""

        self.templates = tuple(aggregator.template for aggregator in self.aggregators)
        self.places = {name: list(distinct).index(x.state) for name, x in self.by_name.items()}
        """Which of the sketches each measure asks."""

    def answers(
        self, totals: Sequence[TupleTotal], instead: Query | None = None
    ) -> dict[str, Answers]:
        """For each measure, the answers of all groups: to its own question, or to ``instead``."""
        return {
            name: answers(
                instead or aggregator.query, [x.totals[self.places[name]] for x in totals]
            )
            for name, aggregator in self.by_name.items()
        }
