import json
import math
import time

import pytest

from pipelines import order_quantiles
from tests.transforms.change_streams import captured


def open_amounts(changes, before):
    table = {}
    for change in changes:
        if change["source"]["ts_ms"] < 1000 * before:
            table[(change["after"] or change["before"])["id"]] = change["after"]
    return sorted(row["amount"] for row in table.values() if row and row["status"] == "open")


@pytest.mark.parametrize("flags", [[], ["--key=id"]])
def test_each_line_matches_the_table_at_its_time(capsys, flags):
    order_quantiles.main(flags)
    lines = sorted(line.split() for line in capsys.readouterr().out.splitlines())
    changes = sorted(
        map(json.loads, order_quantiles.sample_changes()), key=lambda x: x["source"]["ts_ms"]
    )
    first, last = (changes[i]["source"]["ts_ms"] // 300_000 + 1 for i in (0, -1))
    for line, step in zip(lines, range(first, last + 1), strict=True):
        exact = open_amounts(changes, 300 * step)
        assert line[:2] == [time.strftime("%H:%M", time.gmtime(300 * step)), str(len(exact))]
        for q, amount in zip([0.5, 0.9, 0.99] if exact else [], line[4::2], strict=True):
            low, high = (exact[math.ceil(x * len(exact)) - 1] for x in (q - 0.01, q + 0.01))
            assert low <= float(amount) <= high


def test_a_file_with_a_bad_line(tmp_path, capsys, caplog):
    row = {"id": 1, "amount": 12.5, "status": "open"}
    path = tmp_path / "orders.jsonl"
    path.write_text(json.dumps({"op": "c", "after": row, "source": {"ts_ms": 0}}) + "\n{oops\n")
    order_quantiles.main(["--input", str(path), "--every", "60"])
    assert capsys.readouterr().out.split()[:5] == ["00:01", "1", "open", "p50", "12.50"]
    assert "not JSON" in caplog.text


def test_what_the_connector_sends_by_default(capsys):
    order_quantiles.main([f"--input={captured.FOLDER}/orders_defaults.jsonl", "--key=id"])
    rows = captured.table("orders_defaults")
    amounts = sorted(x["amount"] for x in rows if x["status"] == "open" and x["amount"])
    last = max(capsys.readouterr().out.splitlines()).split()
    assert (int(last[1]), float(last[-1])) == (len(amounts), amounts[-1])


@pytest.mark.parametrize(
    "name", ["orders_flattened", "orders_string_heartbeats_transactions"], ids=["records", "values"]
)
def test_input_that_is_all_rejected_is_a_failure(name):
    with pytest.raises(SystemExit, match="no order was counted"):
        order_quantiles.main([f"--input={captured.FOLDER}/{name}.jsonl"])


def test_a_subscription_turns_streaming_on():
    _, flags = order_quantiles.parse(["--subscription=projects/p/subscriptions/s", "--job_name=x"])
    assert flags[1:] == ["--streaming", "--job_name=x"]
