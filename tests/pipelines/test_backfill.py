import json
from datetime import UTC, datetime

from pipelines import backfill
from tests.transforms.harness import sketch_of


def test_the_stream_goes_on_from_the_backfill_with_each_change_once(tmp_path, capsys):
    for job in ("backfill", "stream"):
        backfill.main([job, f"--folder={tmp_path}"])

    changes = [json.loads(line) for line in backfill.sample_changes()]
    expected = {}
    for shop in ("lima", "oslo"):
        for moment in range(backfill.START + 4500, backfill.START + 7201, 900):
            before = [x for x in changes if x["shop"] == shop and x["time"] < moment]
            columns = [x["amount"] for x in before], [x["delta"] for x in before]
            name = f"live-{shop}-{datetime.fromtimestamp(moment, UTC):%Y%m%dT%H%M%S}Z.sketch"
            expected[name] = sketch_of(backfill.TEMPLATE, *columns).to_bytes()
    assert {path.name: path.read_bytes() for path in tmp_path.glob("live-*")} == expected
    assert len(capsys.readouterr().out.splitlines()) == len(expected)
