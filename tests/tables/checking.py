import json

EQUAL = [], [], []


def changed(*keys):
    return [], [], list(keys)


def check(command, arguments, expected, *notes):
    """The three lists of ``diff``, and some words of its notes. Gives the details, if any."""
    answer = json.loads(command.run(f"diff {arguments} --json", status=int(any(expected))))
    details = answer.pop("details", None)
    assert answer == dict(zip(("only_left", "only_right", "changed"), expected, strict=True))
    for note in notes:
        assert note in command.notes
    return details
