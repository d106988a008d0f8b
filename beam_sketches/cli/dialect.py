"""The flags that say how files are written. They are here so that --help loads no Arrow."""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING

from beam_sketches.cli.errors import CommandError

if TYPE_CHECKING:
    from beam_sketches.tables import Dialect


def add_dialect_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how the files are written (default: detected)").add_argument
    add("--encoding", metavar="NAME", help="of text with no byte-order mark, such as cp1252")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="between cells: one character, or tab")
    add(
        "--quoting",
        choices=("double", "backslash", "none"),
        default="double",
        help='a quote inside quotes is "" (the default) or \\"; or no cell is quoted',
    )
    add("--header-line", type=_line, metavar="N", help="the line that names the columns")
    add("--no-header", action="store_true", help="there is none; the columns are 1, 2, 3 and so on")
    add("--names", type=_names, metavar="NAME,NAME", help="there is none; these are the columns")
    add("--sheet", metavar="NAME", help="the sheet of a workbook (default: the first)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 03/04/2024")
    add("--null", action="append", default=[], metavar="TEXT", help="text that means no value")
    add("--trim", action="store_true", help="remove the spaces around text, in every format")
    add("--skip-bad-rows", action="store_true", help="count rows that cannot be read, and go on")


def dialect_of(args: argparse.Namespace) -> "Dialect":
    from beam_sketches.tables import Dialect

    if args.header_line and (args.no_header or args.names):
        raise CommandError("--header-line cannot go with --no-header or --names")
    return Dialect(**{field.name: getattr(args, field.name) for field in fields(Dialect)})


def _delimiter(text: str) -> str:
    mark = "\t" if text in ("tab", r"\t") else text
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one punctuation mark or 'tab', not {text!r}")
    return mark


def _names(text: str) -> list[str]:
    return text.split(",")


def _line(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"lines count from 1, so {text!r} is none")
    return int(text)
