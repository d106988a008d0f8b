"""The pages are enough: a reader that follows them agrees with every stored file."""

import json
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.format.files import names, record, stored
from tests.format.reader import frame, items, one_bit, sketches


def opened(data):
    """The kind, the fields, the total and the counters, from either body."""
    kind, fields, (form, *body) = frame.read(data)
    if form == 1:
        return kind, fields, *sketches.state(kind, fields, frame.logged(fields, *body))
    if kind == "sum":  # only its canonical form has carried its digits
        return kind, fields, *sketches.state(kind, fields, frame.decode(*body[1:]).items())
    return kind, fields, body[0], frame.decode(*body[1:])


@pytest.mark.parametrize("name", names("sketch"))
def test_the_updates_give_the_stored_counters_and_bytes(name):
    kind, fields, *state = opened(stored(name, "sketch"))
    updates = [(items.encode(kind, fields, x), weight) for x, weight in record(name)["updates"]]
    assert list(sketches.state(kind, fields, updates)) == state
    assert frame.write(kind, fields, *state) == stored(name, "sketch")


@pytest.mark.parametrize("name", names("transit"))
def test_the_transit_form_holds_the_same(name):
    assert opened(stored(name, "transit")) == opened(stored(name, "sketch"))


@pytest.mark.parametrize("name", sorted({*names("pickle")} & {*names("sketch")}))
def test_a_pickle_is_a_call_of_from_bytes(name):
    arguments = (argument for _, argument, _ in pickletools.genops(stored(name, "pickle")))
    module, function, data = (x for x in arguments if isinstance(x, str | bytes))
    assert (module, function) == ("beam_sketches", "from_bytes")
    assert opened(data) == opened(stored(name, "sketch"))


@pytest.mark.parametrize("name", names("sums"))
def test_the_entries_give_the_stored_sums_and_signs(name):
    fields, sums = one_bit.read(stored(name, "sums"))
    assert one_bit.measured(fields, record(name)["updates"]) == sums
    assert one_bit.signs(fields, sums) == stored(name, "signs")


def test_the_page_lists_the_fields_of_every_design():
    def check(design):
        listed = frame.listed_fields("designs.md", design["construction"])
        assert list(design) == sorted(["construction", "n", "k", *listed])

    for name in names("sketch"):
        json.loads(frame.read(stored(name, "sketch"))[1].get("design", "0"), object_hook=check)


def test_the_worked_example():
    page = frame.PAGES.with_suffix(".md").read_text("utf-8")
    (code,) = re.findall(r"counters 0, 5, 7 have a `count` of 2 and the code `(.*?)`", page)
    assert frame.decode(2, bytes.fromhex(code)) == {1: 5, 2: 7}


def test_the_reader_needs_neither_the_package_nor_numpy():
    code = (
        "import sys; sys.modules.update(beam_sketches=None, numpy=None); "
        "from tests.format.reader import frame, items, one_bit, sketches"
    )
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)
