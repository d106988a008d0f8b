"""The verdict on a sweep of a measured guarantee. ``pytest -s`` shows its figures."""

from tests.sketches.margins import allowed_failures


def judge(name, promised, cases):
    """``cases`` has, for each case, whether each of its trials failed.

    No case may fail more often than promised, nor may all of them together.
    """
    counts = {case: (sum(map(bool, failed)), len(failed)) for case, failed in cases.items()}
    failures, trials = map(sum, zip(*counts.values(), strict=True))
    worst = max(counts, key=lambda case: counts[case][0] / counts[case][1])
    print(
        f"\n{name}, promised {promised:g}: {failures} of {trials:,} trials in {len(counts)} cases; "
        f"at worst {counts[worst][0]} of {counts[worst][1]:,}, at {worst}"
    )
    assert not {case: x for case, x in counts.items() if x[0] > allowed_failures(x[1], promised)}
    assert failures <= allowed_failures(trials, promised)
