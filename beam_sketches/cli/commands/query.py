"""Print the answer of sketch files or of a store: keys, quantiles, heavy hitters or a count.

Several files are added first. A distribution also gets a histogram.

  beam-sketches query 'days/*.sketch'
  beam-sketches query latency.sketch --quantile 0.5 --quantile 0.99 --json
  beam-sketches query urls.sketch --top 10
  beam-sketches query today.sketch --versus yesterday.sketch --overlap
  beam-sketches query delays --where carrier=UA --by origin --every month
  beam-sketches query delays --start 2013-03 --end 2013-04 --versus 2013-02/2013-03
  beam-sketches query users --every day --overlap
"""

import argparse
import dataclasses
from collections.abc import Sequence

from beam_sketches.cli import comparing, output, selecting, sketch_files
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.group_tables import GroupAnswers, GroupTables
from beam_sketches.core.algebra import AnySketch
from beam_sketches.measures import questions
from beam_sketches.measures.families import DEFAULT_QUANTILES, family_of
from beam_sketches.measures.further_questions import TotalWeightOf
from beam_sketches.sketches.heavy_changes.sketch import HeavyChangeSketch
from beam_sketches.sketches.quantile.ranks import AnyRankSketch, RankSketch, check_quantiles
from beam_sketches.sketches.table.sketch import TableSketch
from beam_sketches.views import distribution, signed
from beam_sketches.views import heavy_changes as changes
from beam_sketches.views.answers import Asked
from beam_sketches.views.store_query import GroupLabel, StoreQuery, default_questions

_BINS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="INPUT", help="sketch files to add and query, or one store")
    add(
        "--quantile",
        type=float,
        action="append",
        metavar="Q",
        help=f"from 0 to 1; may be repeated (default: {' '.join(map(str, DEFAULT_QUANTILES))})",
    )
    add(
        "--top",
        type=int,
        metavar="N",
        help="the N heaviest keys that a heavy sketch can name, even below its threshold",
    )
    add(
        "--versus",
        metavar="OTHER",
        help="set beside the answer that of other files; or in a store, of START/END, of an "
        "equally long period from START, or of the snapshots at a time",
    )
    add(
        "--overlap",
        action="store_true",
        help="count the keys that are in both, new or gone, against --versus or else against the "
        "period before each of --every",
    )
    add("--json", action="store_true", help="print JSON")
    sketch_files.add_all_argument(parser)
    selecting.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if any(map(selecting.is_store, args.files)):
        if len(args.files) > 1:
            raise CommandError("a store is queried alone; to add to it, build into it with --shard")
        with selecting.errors_in_flags():
            _query_store(selecting.query_of(args.files[0], args), args)
        return 0
    selecting.refuse_flags(args)
    sketch = sketch_files.combine(args.files, add_all=args.add_all)
    if args.versus is not None:
        _compare_files(sketch, sketch_files.combine([args.versus], add_all=args.add_all), args)
    elif args.overlap:
        raise CommandError("--overlap needs two sides: query NEW --versus OLD --overlap")
    else:
        _query_file(sketch, args)
    return 0


def _default_question(sketch: AnySketch) -> Asked:
    if family := family_of(sketch):
        return Asked(family.answer_name, family.question, sketch.empty_like())
    if isinstance(sketch, TableSketch):
        raise CommandError("this is the sketch of a table; compare two with beam-sketches diff")
    raise CommandError(f"a {type(sketch).__name__} can be queried from Python only")


def _with_flags(defaults: Sequence[Asked], args: argparse.Namespace) -> list[Asked]:
    """The questions as the flags change them. A flag that fits none is an error."""

    def fitting(flag: str, needs: str, kinds: tuple[type, ...]) -> list[Asked]:
        if not (fit := [asked for asked in defaults if isinstance(asked.template, kinds)]):
            held = " or a ".join(dict.fromkeys(_kind_name(x.template) for x in defaults))
            raise CommandError(f"{flag} needs {needs} sketch, not a {held} sketch")
        return fit

    found = {asked.name: asked for asked in defaults}
    if args.quantile:
        ranks = questions.QuantilesOf(check_quantiles(args.quantile))
        for asked in fitting("--quantile", "a quantiles", ranks.kinds):
            found[asked.name] = dataclasses.replace(asked, question=ranks)
    if args.top is not None:
        for asked in fitting("--top", "a heavy", questions.TopOf.kinds):
            found[asked.name] = dataclasses.replace(asked, question=questions.TopOf(args.top))
        if args.top < 1:
            raise CommandError(f"--top must be at least 1, not {args.top}")
    if args.overlap:
        return fitting("--overlap", "an active or a keys", questions.ActiveKeysOf.kinds)
    return list(found.values())


def _kind_name(sketch: AnySketch) -> str:
    family = family_of(sketch)
    return family.name if family else type(sketch).__name__


def _query_file(sketch: AnySketch, args: argparse.Namespace) -> None:
    [asked] = _with_flags([_default_question(sketch)], args)
    if isinstance(sketch, RankSketch) and isinstance(asked.question, questions.QuantilesOf):
        if signed.applies_to(sketch) and not args.quantile:
            _print_difference(sketch, as_json=args.json)
            return
        answer: object = sketch.quantiles(asked.question.quantiles)  # raises if it is empty
    else:
        answer = asked.question(sketch)
    table = asked.table(answer)
    if table.caution:
        output.note(f"warning: {table.caution}")
    if args.json:
        norm = {"l2_norm": sketch.l2_norm()} if isinstance(sketch, HeavyChangeSketch) else {}
        output.print_json(table.to_json(asked.name) | norm)
    elif isinstance(sketch, RankSketch):
        output.print_quantiles(*zip(*table.rows, strict=True))
        if histogram := distribution.histogram(sketch, _BINS):
            output.print_line()
            output.print_histogram(histogram)
        output.print_line()
        output.print_line(distribution.promise(sketch))
    elif isinstance(sketch, HeavyChangeSketch):
        found = sketch.heavy_changes()
        output.print_changes(found)
        output.print_line()
        output.print_line(changes.extent(sketch, found))
    else:
        output.print_rows(table.columns, table.rows)


def _print_difference(sketch: AnyRankSketch, *, as_json: bool) -> None:
    histogram = signed.histogram(sketch, _BINS)
    if as_json:
        bins = histogram.bins() if histogram else []
        records = [dict(zip(("from", "below", "weight"), row, strict=True)) for row in bins]
        output.print_json({"histogram": records, "total_weight": sketch.total_weight})
        return
    if histogram:
        output.print_signed_histogram(histogram)
    else:
        output.print_line(signed.NOTHING_FOUND)
    output.print_line()
    output.print_line(signed.promise(sketch))


def _compare_files(sketch: AnySketch, other: AnySketch, args: argparse.Namespace) -> None:
    [asked], [theirs] = (_with_flags([_default_question(x)], args) for x in (sketch, other))
    if args.overlap:
        asked = comparing.AskedTurnover.like(dataclasses.replace(asked, name="overlap"))
        answers: list[object] = [comparing.turnover(sketch, other)]
    elif type(asked.question) is not type(theirs.question):
        kinds = f"a {_kind_name(sketch)} sketch beside a {_kind_name(other)} sketch"
        raise CommandError(f"--versus cannot set {kinds}")
    else:
        answers = [asked.question(sketch), asked.question(other)]
    tables = GroupTables([GroupAnswers(asked, [{GroupLabel(): answer} for answer in answers])])
    tables.raise_if_any_failed()
    if args.json:
        output.print_json(tables.records()[0])
    else:
        tables.print()


def _query_store(query: StoreQuery, args: argparse.Namespace) -> None:
    columns, defaults = selecting.measures_of(query.store, args), default_questions(query.store)
    of_measures = query.store.measures is not None
    known = [asked for column in columns if (asked := defaults[column])]
    asked_all = _with_flags(known or [_default_question(query.store.template(columns[0]))], args)
    if not of_measures and isinstance(asked_all[0].question, questions.QuantilesOf):
        asked_all.append(
            dataclasses.replace(known[0], name="total_weight", question=TotalWeightOf())
        )

    other = None if args.versus is None else comparing.other_period(query, args.versus)
    pairing = comparing.in_step(query, other) if other and query.every else {}
    if args.overlap and other is None and query.every is None:
        raise CommandError("--overlap needs two periods: give --versus, or --every")
    results = []
    for asked in asked_all:
        question = None if args.overlap else asked.question
        if other is not None:
            ours, theirs = (x.answers(asked.column, question) for x in (query, other))
            sides = [ours, comparing.moved(theirs, pairing) if pairing else theirs]
        elif args.overlap:
            sides = list(comparing.with_previous(query, asked.column))
        else:
            sides = [query.answers(asked.column, question)]
        if args.overlap:
            named = asked if of_measures else dataclasses.replace(asked, name="overlap")
            turnovers = comparing.turnovers(*sides)
            results.append(GroupAnswers(comparing.AskedTurnover.like(named), [turnovers]))
        else:
            results.append(GroupAnswers(asked, sides))

    starts = {ours[0]: theirs for theirs, ours in pairing.items() if theirs}
    tables = GroupTables(results, query.by, query.zone, of_measures, starts)
    if args.json:
        output.print_json({"groups": tables.records()})
    else:
        tables.print()
    if not tables.groups:
        output.note("nothing is stored for this selection")
    tables.raise_if_any_failed()
