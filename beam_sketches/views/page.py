"""Views as HTML that needs no script and no other file."""

import html
from collections.abc import Iterable, Sequence

from beam_sketches.core.algebra import AnySketch
from beam_sketches.views import text
from beam_sketches.views.blocks import (
    Caution,
    Charts,
    Headline,
    KeyList,
    Note,
    Subheading,
    TextTable,
    TimeChart,
    ViewBlock,
)
from beam_sketches.views.contents import blocks_of

NO_CHARTS = "Charts need matplotlib: pip install 'beam-sketches[plot]'"

# A long list is folded after so many entries. A fixed height would cut through one that wraps.
_FIRST_ROWS, _FIRST_KEYS = 15, 100

# A notebook has its own theme and rules for tables. So every rule is scoped, sets what a notebook
# would, and uses only colours that read on both light and dark.
_VIEW_STYLE = """
.bsk {font: 14px/1.5 system-ui, sans-serif; max-width: 960px; text-align: left}
.bsk p {margin: 4px 0; padding: 0; text-align: left}
.bsk .bsk-headline {font-size: 24px; font-weight: 600; line-height: 1.3}
.bsk .bsk-note, .bsk .bsk-facts, .bsk figcaption span {opacity: .75}
.bsk .bsk-facts {font-size: 12px; margin-top: 14px}
.bsk .bsk-facts span {display: inline-block; margin-right: 14px}
.bsk .bsk-caution {border-left: 4px solid #d9822b; background: #d9822b22; padding: 6px 12px;
  margin: 10px 0}
.bsk .bsk-charts {display: flex; flex-wrap: wrap; gap: 12px 24px; margin: 16px 0 4px}
.bsk figure {flex: 1 1 320px; margin: 0; display: flex; flex-direction: column;
  justify-content: space-between}
.bsk figcaption span {display: block; font-size: 12px; margin-bottom: 6px}
.bsk svg {width: 100%; height: auto; max-width: none; overflow: visible; stroke-linejoin: round}
.bsk .bsk-rows {overflow-x: auto; margin: 10px 0}
.bsk .bsk-rows table {border-collapse: collapse; table-layout: auto; margin: 0; font: inherit;
  color: inherit; font-variant-numeric: tabular-nums; min-width: min(100%, 320px)}
.bsk .bsk-rows table tr {background: none}
.bsk .bsk-rows th, .bsk .bsk-rows td {padding: 2px 12px; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #8883; max-width: none}
.bsk .bsk-rows th {font-weight: 600; border-color: #8888}
.bsk .bsk-rows tr > :first-child {text-align: left; padding-left: 0}
.bsk td bdi {display: block; width: max-content; max-width: min(40vw, 400px);
  white-space: pre-wrap; overflow-wrap: anywhere}
.bsk .bsk-rows .bsk-bar {width: 100%; min-width: 80px}
.bsk .bsk-bar div {position: relative; height: 12px}
.bsk .bsk-bar div * {position: absolute; top: 0; height: 12px; box-sizing: border-box}
.bsk .bsk-bar b {background: #3b8bd4; min-width: 1px}
.bsk .bsk-bar .bsk-minus {background: #d9822b}
.bsk .bsk-bar i {border: solid; border-width: 0 1px;
  background: linear-gradient(currentColor, currentColor) center / 100% 1px no-repeat}
.bsk ul.bsk-rows {display: flex; flex-wrap: wrap; gap: 4px; list-style: none; padding: 0}
.bsk li {background: #8882; border-radius: 4px; padding: 1px 8px; white-space: pre-wrap;
  font: 13px/1.5 ui-monospace, monospace; overflow-wrap: anywhere}
.bsk h3 {font-size: 18px; margin: 28px 0 0; padding-top: 14px; border-top: 1px solid #8884;
  overflow-wrap: anywhere}
.bsk h4 {font-size: 14px; margin: 20px 0 2px}
.bsk .bsk-time {margin: 16px 0 4px}
.bsk .bsk-time div {overflow-x: auto}
.bsk .bsk-time svg {min-width: 600px; display: block}
.bsk .bsk-legend {display: flex; flex-wrap: wrap; gap: 2px 16px; font-size: 13px}
.bsk .bsk-legend bdi {overflow-wrap: anywhere; white-space: pre-wrap; min-width: 0}
.bsk .bsk-legend i {display: inline-block; width: 16px; height: 4px; margin: 0 6px 3px 0}
.bsk summary {cursor: pointer}
@media screen {.bsk .bsk-rows:has(+ .bsk-all:not([open])) .bsk-late {display: none}}
@media print {.bsk .bsk-all {display: none} .bsk {print-color-adjust: exact}}
"""
_PAGE_STYLE = """
:root {color-scheme: light dark; color: #1c2128; background: #f4f5f7}
body {font: 14px/1.5 system-ui, sans-serif; max-width: 1008px; margin: 24px auto; padding: 0 12px}
h1 {font-size: 20px; margin: 0}
h2 {font: 600 14px ui-monospace, monospace; margin: 0 0 6px; overflow-wrap: anywhere}
nav a {color: inherit; margin-right: 12px; overflow-wrap: anywhere}
section {background: #fff; border: 1px solid #8884; border-radius: 8px; padding: 18px 24px;
  margin: 16px 0}
@media (prefers-color-scheme: dark) {
  :root {color: #e2e6eb; background: #111418}
  section {background: #1b2026}
}
"""


def _can_draw() -> bool:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        return False
    return True


def fragment(sketch: AnySketch) -> str:
    """One sketch, for a notebook."""
    return f"<style>{_VIEW_STYLE}</style>{sketch_view(sketch)}"


def document(named_views: Iterable[tuple[str, str]]) -> str:
    """A page with a section for each name and its HTML from ``view`` or ``sketch_view``."""
    views = [(_escaped(name), shown) for name, shown in named_views]
    links = " ".join(f'<a href="#s{i}">{name}</a>' for i, (name, _) in enumerate(views))
    sections = "\n".join(
        f'<section id="s{i}"><h2>{name}</h2>{shown}</section>'
        for i, (name, shown) in enumerate(views)
    )
    subject = views[0][0] if len(views) == 1 else f"{len(views):,} files"
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Sketch report: {subject}</title>
<style>{_PAGE_STYLE}{_VIEW_STYLE}</style>
</head>
<body>
<h1>Sketch report</h1>
{f"<nav>{links}</nav>" if len(views) > 1 else ""}
{sections}
</body>
</html>
"""


def lacks_charts(page: str) -> bool:
    """Whether a chart was left out of the page for want of matplotlib."""
    return _block(Note(NO_CHARTS)) in page


def _escaped(untrusted: str) -> str:
    return html.escape(text.printable(untrusted))


def sketch_view(sketch: AnySketch) -> str:
    facts = [
        type(sketch).__name__,
        f"total weight {sketch.total_weight:,}",
        *(f"{name}={text.exact(value)}" for name, value in sketch.parameters.items()),
    ]
    return view(blocks_of(sketch), facts)


def view(blocks: Iterable[ViewBlock], facts: Iterable[str]) -> str:
    """The blocks, and below them the facts in small print."""
    spans = " ".join(f"<span>{_escaped(fact)}</span>" for fact in facts)
    body = "\n".join(map(_block, blocks))
    missing = _block(Note(NO_CHARTS))
    before, note, after = body.partition(missing)  # it is said once
    body = before + note + after.replace(missing, "")
    # The other classes stop a notebook from typesetting a key that has dollar signs.
    return (
        f'<div class="bsk tex2jax_ignore mathjax_ignore">{body}\n'
        f'<p class="bsk-facts">{spans}</p></div>'
    )


def _block(block: ViewBlock) -> str:
    match block:
        case Headline() | Note() | Caution():
            return f'<p class="bsk-{type(block).__name__.lower()}">{_escaped(block.text)}</p>'
        case Subheading():
            tag = "h4" if block.minor else "h3"
            return f"<{tag}>{_escaped(block.text)}</{tag}>"
        case TimeChart():
            return _time_chart(block) if _can_draw() else _block(Note(NO_CHARTS))
        case TextTable():
            return _table(block)
        case KeyList():
            items = "\n".join(
                f"<li{_late(place, _FIRST_KEYS)}><bdi>{_escaped(key)}</bdi></li>"
                for place, key in enumerate(block.keys)
            )
            return f'<ul class="bsk-rows">{items}</ul>{_show_all(len(block.keys), _FIRST_KEYS)}'
        case Charts():
            return _charts(block) if _can_draw() else _block(Note(NO_CHARTS))


def _late(place: int, first: int) -> str:
    return ' class="bsk-late"' if place >= first else ""


def _show_all(count: int, first: int) -> str:
    """A toggle that unfolds the rest of the list before it, by CSS alone."""
    toggle = f'<details class="bsk-all"><summary>Show all {count:,}</summary></details>'
    return toggle if count > first else ""


def _table(table: TextTable) -> str:
    head = "".join(f"<th>{_escaped(name)}</th>" for name in table.columns)
    bars = _bars(table.bars) if table.bars else [""] * len(table.rows)
    first = len(table.rows) if table.whole else _FIRST_ROWS
    rows = "\n".join(
        f"<tr{_late(place, first)}><td><bdi>{_escaped(name)}</bdi></td>"
        f"{''.join(f'<td>{_escaped(cell)}</td>' for cell in cells)}{bar}</tr>"
        for place, ((name, *cells), bar) in enumerate(zip(table.rows, bars, strict=True))
    )
    head += "<th></th>" if table.bars else ""
    whole = (
        f'<div class="bsk-rows" tabindex="0"><table><thead><tr>{head}</tr></thead>'
        f"<tbody>{rows}</tbody></table></div>"
    )
    if not table.folded:
        return whole + _show_all(len(table.rows), first)
    state = "" if _can_draw() else " open"
    return f"<details{state}><summary>{_escaped(table.folded)}</summary>{whole}</details>"


def _bars(bars: Sequence[tuple[int, int, int]]) -> list[str]:
    least = min(0, *map(min, bars))
    span = max(0, *map(max, bars)) - least or 1

    def between(low: int, high: int) -> str:
        return f'style="left:{(low - least) / span:.2%};width:{(high - low) / span:.2%}"'

    cells = []
    for weight, lower, upper in bars:
        sign = ' class="bsk-minus"' if weight < 0 else ""
        bar = f"<b{sign} {between(*sorted((0, weight)))}></b>" if weight else ""
        bounds = f"<i {between(lower, upper)}></i>" if lower < upper else ""
        cells.append(f'<td class="bsk-bar"><div>{bar}{bounds}</div></td>')
    return cells


def _time_chart(block: TimeChart) -> str:
    from beam_sketches.views import charts

    if (svg := charts.over_time(block)) is None:
        return ""
    names = "".join(
        f'<bdi><i style="background:{colour}"></i>{_escaped(line.name)}</bdi>'
        for line, colour in zip(block.lines, charts.COLOURS, strict=False)
        if line.name
    )
    title = _escaped(block.title)
    return (
        f'<figure class="bsk-time"><figcaption><b>{title}</b><span>{_escaped(block.caption)}</span>'
        + (f'<p class="bsk-legend">{names}</p>' if names else "")
        + '</figcaption><div tabindex="0">'
        + svg.replace("<svg ", f'<svg aria-label="{title or "Over time"}" ', 1)
        + "</div></figure>"
    )


def _charts(block: Charts) -> str:
    from beam_sketches.views import charts

    bins, axis = block.histogram, block.histogram.axis
    write = text.rounding(axis.edges, grouped=True)
    tails = [
        f"{text.share_of(weight, bins.total)} {side.format(write(axis.edges[end]))}"
        for weight, side, end in ((bins.below, "below {}", 0), (bins.above, "from {} up", -1))
        if weight
    ]
    scale = ", on a log axis" if axis.log else ""
    outside = f" Orange: {' and '.join(tails)}." if tails else ""
    figures = (
        ("Distribution", f"Share of the weight per bin{scale}.{outside}", charts.histogram(bins)),
        (
            "Cumulative distribution",
            f"Share at or below each value{scale}. Band: {block.band}.",
            charts.cumulative(axis, block.curve),
        ),
    )
    drawn = "".join(
        f"<figure><figcaption><b>{title}</b><span>{_escaped(caption)}</span></figcaption>"
        + svg.replace("<svg ", f'<svg aria-label="{title}" ', 1)
        + "</figure>"
        for title, caption, svg in figures
    )
    return f'<div class="bsk-charts">{drawn}</div>'
