"""The manual's examples run and print what it shows, its sizes are true, and its links resolve.

docs/contributing.md says how to mark an example. The YAML ones run in transforms/yaml/test_yaml.py.
"""

import importlib.util
import random
import re
import shlex
import subprocess

import pytest

import beam_sketches
from beam_sketches.cli import app, main
from beam_sketches.cli.running import pipeline_options
from beam_sketches.core import linear
from tests import manual
from tests.manual import PAGES, README, ROOT

BLOCKS = [block for page in PAGES for block in manual.blocks(page)]
SHELL = [block for block in BLOCKS if block.language == "sh"]
NOT_RUN = [block for block in SHELL if block.mark.startswith("not run: ")]
PYTHON = [x for x in BLOCKS if x.language == "python" and not x.mark.startswith("not run: ")]
# The SDK learns of these from Flink's job server.
FLINK_FLAGS = re.compile(
    r"--(\w*checkpointing\w*|object_reuse|number_of_execution_retries|execution_retry_delay)\b"
)
SIZES = manual.table(ROOT / "docs/sketches.md", "| Sketch | Items | Memory | Stored |")

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def _leave_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")  # for the bars of a histogram
    monkeypatch.setattr(linear, "_KINDS", dict(linear._KINDS))  # an example adds a kind


def commands(block):
    """Each command of a shell example, as its line and its words."""
    code = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace("\n", " "), block.code)
    lines = code.replace("\\\n", " ").splitlines()
    return [(line, words) for line in lines if (words := shlex.split(line, comments=True))]


def test_no_example_hides_under_another_language():
    assert {block.language for block in BLOCKS} <= {"python", "sh", "yaml", "text", ""}
    assert sum(manual.text_of(page).count("```") for page in PAGES) == 2 * len(BLOCKS)


@pytest.mark.parametrize("block", PYTHON, ids=str)
def test_python_example(block, capsys):
    """It may read the files that shell examples above it wrote with printf."""
    for above in (x for x in SHELL if x.page == block.page and x.line < block.line):
        for line, words in commands(above):
            if words[0] == "printf" and above not in NOT_RUN:
                subprocess.run(["sh", "-c", line], check=True)
    code = compile("\n" * block.line + block.code, f"<{block.page.name}>", "exec")
    exec(code, {"__name__": "__main__"})
    arranged = sorted if "in any order" in block.code.lower() else list
    assert arranged(capsys.readouterr().out.splitlines()) == arranged(block.prints)


@pytest.mark.parametrize(
    "page", sorted({x.page for x in SHELL if x not in NOT_RUN}), ids=lambda page: page.name
)
def test_shell_examples(page, capfd):
    """They share a folder. The command runs in this process, so that Beam is imported once."""
    blocks = manual.blocks(page)
    for block, following in zip(blocks, [*blocks[1:], None], strict=True):
        if block not in SHELL or block in NOT_RUN:
            continue
        for line, words in commands(block):
            expected = int(found[1]) if (found := re.search(r"# exits with (\d+)", line)) else 0
            if words[0] == "beam-sketches":
                assert main(words[1:]) == expected, capfd.readouterr().err
            else:
                assert words[0] in ("printf", "echo", "cat", "cmp"), f"mark {block} as not run"
                assert subprocess.run(["sh", "-c", line], check=False).returncode == expected
        shown = following.code.splitlines() if following and following.mark == "output" else []
        printed = capfd.readouterr()
        assert (printed.out + printed.err).splitlines() == block.prints + shown, str(block)


@pytest.mark.parametrize("block", NOT_RUN, ids=str)
def test_the_flags_of_an_example_that_cannot_run_here(block):
    subprocess.run(["sh", "-n"], input=block.code, text=True, check=True)
    for _, words in commands(block):
        match [word for word in words if not FLINK_FLAGS.match(word)]:
            case ["beam-sketches", *arguments]:
                pipeline_options(app._parse(arguments).beam_flags, [])
            case ["python", "-m", module, *arguments] if re.fullmatch(r"pipelines\.\w+", module):
                pipeline_options(importlib.import_module(module).parse(arguments)[1], [])
            case ["python", "-m", module, *_]:
                assert importlib.util.find_spec(module)


def test_the_manual_names_every_make_target_and_no_other():
    (targets,) = re.findall(r"^\.PHONY: (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)
    named = re.compile(r"(?:^|`)make ([a-z-]+)(?= *[`#\n])", re.MULTILINE)
    assert set(named.findall(manual.text_of(ROOT / "docs/contributing.md"))) == set(targets.split())
    assert {x for page in PAGES for x in named.findall(manual.text_of(page))} <= {*targets.split()}


def filled(constructor, items):
    """The sketch of a row of the table of sizes. ``items`` is such as "1,000 strings"."""
    sketch = eval(constructor.strip("`"), dict(vars(beam_sketches)))
    count, kind = items.split()
    rng = random.Random(0)
    item = {
        "integers": lambda: rng.getrandbits(sketch.parameters.get("universe_bits") or 63),
        "strings": lambda: rng.randbytes(6).hex(),
        "floats": lambda: rng.lognormvariate(3, 1),
        "rows": lambda: {"id": rng.getrandbits(63), "price": rng.random()},
    }[kind]
    items = [item() for _ in range(int(count.replace(",", "")))]
    sketch.update_many(items)
    state = sketch._settled()
    state._set_table(state.read().copy())  # the page gives the size of the table
    return sketch


def rounded(size):
    size = float(f"{size:.2g}")
    return f"{size / 1e6:g} MB" if size >= 1e6 else f"{size / 1e3:g} KB"


@pytest.mark.parametrize("row", SIZES, ids=lambda row: row[0].strip("`"))
def test_a_documented_size(row):
    sketch = filled(*row[:2])
    assert [rounded(sketch.nbytes), rounded(len(sketch.to_bytes()))] == row[2:]


@every_page
def test_links_resolve(page):
    for link in manual.links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in manual.anchors(target), link


@every_page
def test_the_files_that_a_page_names_exist(page):
    named = re.findall(r"`((?:\w+/)+(?:\w+\.(?:py|txt))?)`", manual.prose(page))
    folders = ROOT, ROOT / "beam_sketches", page.parent
    assert [x for x in named if not any((folder / x).exists() for folder in folders)] == []


def test_the_readme_lists_every_page():
    """A page's parts, in a folder of its name, are listed by that page."""
    contents = manual.text_of(README).partition("\n## Manual\n")[2]
    listed = [ROOT / path for path in re.findall(r"^\| \[.*?\]\((.*?)\)", contents, re.MULTILINE)]
    assert sorted(listed) == sorted(ROOT.glob("docs/*.md"))
    for part in ROOT.glob("docs/*/*.md"):
        paths = {link.partition("#")[0] for link in manual.links(part.parent.with_suffix(".md"))}
        assert f"{part.parent.name}/{part.name}" in paths
