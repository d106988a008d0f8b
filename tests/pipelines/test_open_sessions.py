import json
from datetime import UTC, datetime

from pipelines import open_sessions


def test_each_line_lists_the_sessions_open_at_its_time(capsys):
    open_sessions.main(["--every=600"])
    printed = {line.split()[0]: line.split()[3:] for line in capsys.readouterr().out.splitlines()}

    events = [json.loads(message) for message in open_sessions.sample_events()]
    times = {(event["user"], event["action"]): event["time"] for event in events}
    first, last = min(times.values()) // 600, max(times.values()) // 600
    assert printed == {
        f"{datetime.fromtimestamp(moment, UTC):%H:%M}": sorted(
            user
            for (user, action), start in times.items()
            if action == "login" and start < moment <= times[user, "logout"]
        )
        for moment in range((first + 1) * 600, (last + 2) * 600, 600)
    }
    assert any(printed.values())
