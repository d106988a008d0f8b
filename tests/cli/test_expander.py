from pathlib import Path


def test_an_expander_sketch_is_built_and_queried(command):
    Path("a.csv").write_text("x,w\n3,1\n4000000000,-2\n9,7\n")
    command.build("expander a.csv --column x --weight w --capacity 2 --modulus 7")
    keys = [{"key": 3, "weight": 1}, {"key": 4_000_000_000, "weight": 5}]
    assert command.json("query out.sketch") == {"keys": keys}


def test_a_key_outside_the_default_universe_is_refused_by_its_line(command):
    Path("a.csv").write_text(f"x\n1\n{2**32}\n")
    assert "line 3" in command.error("build expander a.csv --column x -o out")
