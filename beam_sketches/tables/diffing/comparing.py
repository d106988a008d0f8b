"""Compares two sides, each of which is some files or a stored sketch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from beam_sketches import CapacityExceededError, TableDiff, TableSketch
from beam_sketches.core import algebra
from beam_sketches.core.errors import FileError
from beam_sketches.sketches.table.codec import FILE_ROWS
from beam_sketches.sketches.table.sketch import (
    LEFT,
    RIGHT,
    Unmatched,
    capacity_for,
    row_codec,
    unmatched_in,
)
from beam_sketches.tables.diffing import stored
from beam_sketches.tables.diffing.causes import causes
from beam_sketches.tables.diffing.columns import match
from beam_sketches.tables.diffing.details import Detail, details_of
from beam_sketches.tables.diffing.evidence import Evidence
from beam_sketches.tables.diffing.options import SIZES, Options
from beam_sketches.tables.diffing.plan import ComparisonPlan, fields_of
from beam_sketches.tables.diffing.sides import RowsOfKey, SideFiles, SketchedSide
from beam_sketches.tables.diffing.stored import SavedSketch
from beam_sketches.tables.files import File

_FIRST_CAPACITY = 5000
_MANY = 0.1  # of the rows; if more differ, one column's spelling may be the cause


class DiffSide(NamedTuple):
    name: str
    content: Sequence[File] | TableSketch


class Comparison(NamedTuple):
    keys: TableDiff
    """Each key is a list of its parts."""

    key_titles: Sequence[str]
    details: Sequence[Detail] = ()

    forgiven: int = 0
    """So many keys differ only within the tolerance."""


def sketch_of(files: Sequence[File], options: Options) -> TableSketch:
    """One side alone, read so that any other side can be compared with it."""
    plan, sides = _open({"sketching": files}, options)
    _, [done] = _sketched(plan, sides, options, lambda plan: _template(plan, options))
    return done.sketch


def compare(left: DiffSide, right: DiffSide, options: Options) -> Comparison:
    if isinstance(left.content, TableSketch) or isinstance(right.content, TableSketch):
        return _with_sketches(left, right, options)
    plan, sides = _open({"left": left.content, "right": right.content}, options)
    plan, unmatched = _self_sized(plan, sides, options)
    return _answer(plan, dict(zip((LEFT, RIGHT), sides, strict=True)), unmatched, options)


def _open(
    files: dict[str, Sequence[File]], options: Options, parsed: Sequence[str] | None = None
) -> tuple[ComparisonPlan, list[SideFiles]]:
    """The plan is a guess from each side's first rows."""
    matched = match(list(files.values()), options)
    sides = [SideFiles(name, i, matched.sides[i], options) for i, name in enumerate(files)]
    nothing = [Evidence() for _ in matched.names]
    plan = ComparisonPlan(matched, fields_of(matched, options, parsed), [nothing] * len(sides))
    if not any(plan.needs):
        return plan, sides
    firsts = (side.first() for side in sides)
    return plan.after([plan.observe(*first) if first else nothing for first in firsts]), sides


def _template(plan: ComparisonPlan, options: Options, **sizes: int) -> TableSketch:
    chosen: dict[str, Any] = {"capacity": _FIRST_CAPACITY} | options.sizes | sizes
    return algebra.empty_with_key_type(TableSketch(**plan.parameters, **chosen), FILE_ROWS)


def _sketched(
    plan: ComparisonPlan,
    sides: list[SideFiles],
    options: Options,
    template_of: Callable[[ComparisonPlan], TableSketch],
) -> tuple[ComparisonPlan, list[SketchedSide]]:
    """Sketches each side. If some cell changes the plan, both are sketched again by the new one."""
    done = [side.sketch(plan, template_of(plan)) for side in sides]
    guess, plan = plan, plan.after([side.seen for side in done])
    for note in dict.fromkeys([*(note for side in done for note in side.notes), *plan.notes()]):
        options.note(note)
    if plan.rules != guess.rules:
        done = [side.sketch(plan, template_of(plan)) for side in sides]
    return plan, done


def _self_sized(
    plan: ComparisonPlan, sides: list[SideFiles], options: Options
) -> tuple[ComparisonPlan, Unmatched]:
    """Decodes the difference, and reads the files again into larger sketches if it must."""
    plan, (left, right) = _sketched(plan, sides, options, lambda plan: _template(plan, options))
    rows = left.sketch.total_weight + right.sketch.total_weight
    estimate = min((left.counter - right.counter).estimate(), rows)
    codec = row_codec(left.sketch)
    hints = list(causes(plan, codec, sides)) if estimate > _MANY * rows else []
    while True:
        try:
            unmatched = unmatched_in(left.sketch - right.sketch)
            break
        except CapacityExceededError:
            capacity = max(capacity_for(estimate), 2 * left.sketch.parameters["capacity"])
        if options.capacity is not None:
            advice = f"--capacity {options.capacity}; leave it out, or pass {capacity}"
        elif estimate > 2 * options.max_differences:
            advice = f"--max-differences {options.max_differences}; raise it"
        else:
            template = _template(plan, options, capacity=capacity)
            left, right = (side.sketch(plan, template) for side in sides)
            continue
        most = estimate > 0.7 * rows
        hint = "".join(f". The {hint}" for hint in hints) or ", or check --key and --ignore" * most
        raise FileError(
            f"{'nearly every row differs' if most else 'the tables differ'}: about "
            f"{estimate:,} of the {rows:,} rows on both sides have no equal on the other, too "
            f"many for {advice}{hint}"
        )
    for hint in hints:
        options.note(f"the {hint}")
    return plan, unmatched


def _answer(
    plan: ComparisonPlan, sides: dict[int, SideFiles], unmatched: Unmatched, options: Options
) -> Comparison:
    """One more read finds the keys that repeat, how keys are spelled, and the cells that differ."""
    found: dict[int, dict[int, RowsOfKey]] = {LEFT: {}, RIGHT: {}}
    for side, files in sides.items():
        every = options.wants_cells or plan.respells_keys
        wanted = unmatched.hashes() if every else unmatched.unseen(side)
        entries = unmatched.weights if options.wants_cells else ()
        found[side] = files.look(plan, unmatched.codec, wanted, entries)
    seen = {key for side in sides for key in unmatched.unseen(side).tolist() if key in found[side]}
    titles = [plan.matched.titles[place] for place in plan.places]
    keys, forgiven, details = TableDiff([], [], []), 0, []
    for side, hashed, key in unmatched.listed(seen):
        left, right = found[LEFT].get(hashed), found[RIGHT].get(hashed)
        if options.wants_cells and left and right:
            if not (cells := details_of(left, right, unmatched.weights, titles, options.tolerance)):
                forgiven += 1
                continue
            details += cells
        spelled = left or right
        keys[side - 1].append(spelled.key if spelled else _parts(key))
    return Comparison(keys, titles[: plan.matched.key_count], details, forgiven)


def _parts(key: object) -> list[object]:
    return list(key) if isinstance(key, tuple) else [key]


def _with_sketches(left: DiffSide, right: DiffSide, options: Options) -> Comparison:
    if options.wants_cells:
        raise FileError("a sketch holds no cells, so --details and --tolerance need both tables")
    if isinstance(left.content, TableSketch) and isinstance(right.content, TableSketch):
        both = SavedSketch(left.name, left.content), SavedSketch(right.name, right.content)
        stored.check_options(both[0], options)
        stored.check_rules(*both)
        parameters = left.content.parameters, right.content.parameters
        stored.check_alike((left.name, right.name), *parameters)
        lists = (left.content - right.content).differences()
        keys = TableDiff(*(list(map(_parts, some)) for some in lists))
        answer = Comparison(keys, parameters[0]["key"])
    else:
        answer = _with_one_sketch(left, right, options)
    unsure = (answer.keys.only_left, right), (answer.keys.only_right, left)
    if any(keys and isinstance(other.content, TableSketch) for keys, other in unsure):
        options.note("if keys repeat: a sketch lists a key's surplus rows as only on their side")
    return answer


def _with_one_sketch(left: DiffSide, right: DiffSide, options: Options) -> Comparison:
    """The files are read as the sketch's were."""
    side, table, other = LEFT, left, right
    if isinstance(left.content, TableSketch):
        side, table, other = RIGHT, right, left
    known, files = other.content, table.content
    assert isinstance(known, TableSketch)
    assert not isinstance(files, TableSketch)
    given = known.parameters
    sizes = {name: given[name] for name in SIZES} | options.sizes
    options = replace(options, key=options.key or given["key"], **sizes)

    def template_of(plan: ComparisonPlan) -> TableSketch:
        """The known sketch's own shape, which another release may have chosen."""
        template = _template(plan, options)
        return known.empty_like() if template.parameters == given else template

    plan, [rows] = _open({"sketching": files}, options, given["parse_text"])
    stored.warn_of_rules(SavedSketch(other.name, known), options)
    plan, [done] = _sketched(plan, [rows], options, template_of)
    stored.check_alike((other.name, table.name), given, done.sketch.parameters)
    difference = done.sketch - known
    unmatched = unmatched_in(difference if side == LEFT else -difference)
    return _answer(plan, {side: rows}, unmatched, options)
