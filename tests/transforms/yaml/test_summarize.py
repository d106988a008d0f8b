from tests.transforms.yaml.test_yaml import SALES, run_steps, step, write, written

MEASURES = {
    "sold": {"type": "Count"},
    "income": {"type": "Sum", "field": "price"},
    "best": {"type": "Top", "field": "item", "n": 1, "max_key_bytes": 5},
}
OPTIONS = {"measures": MEASURES, "group_by": "shop", "weight": "n"}


def test_typed_rows_errors_and_running_totals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [row | {"at": 5} for row in [*SALES, SALES[0] | {"item": "too long"}]]
    running = {**OPTIONS, "time": "at", "every": 60, "error_handling": {"output": "bad"}}
    run_steps(
        rows,
        step("Once", "Summarize", "Rows", **OPTIONS, error_handling={"output": "bad"}),
        step("Stored", "Summarize", "Rows", **running, sketches=True),
        step("Twice", "Summarize", {"rows": "Rows", "old": "Stored"}, **running, initial="old"),
        *map(write, ["Once", "Once.bad", "Stored.bad", "Twice", "Twice.bad"]),
    )
    tea = {"key": "tea", "estimate": 5, "lower": 5, "upper": 5}
    assert written("Once")[0] == {"shop": "a", "sold": 5, "income": 10, "best": [tea]}
    assert ["max_key_bytes" in row["msg"] for row in written("Once.bad")] == [True]
    totals = [(x["shop"], x["snapshot"], x["sold"], x["income"]) for x in written("Twice")]
    assert totals == [("a", 120, 10, 20), ("b", 120, 4, 28)]
