"""Tables to compare, and the answer that a join gives."""

import random
from collections import Counter, defaultdict


def joined(left, right, key):
    """``(only_left, only_right, changed)`` of two lists of dicts."""
    sides = defaultdict(Counter), defaultdict(Counter)
    for rows, side in zip((left, right), sides, strict=True):
        for row in rows:
            name = row[key] if isinstance(key, str) else tuple(row[x] for x in key)
            side[name][frozenset(row.items())] += 1
    a, b = sides
    changed = (name for name in a.keys() & b.keys() if a[name] != b[name])
    return sorted(a.keys() - b.keys()), sorted(b.keys() - a.keys()), sorted(changed)


def tables(rows, differences, seed=0, *, repeats=False):
    """With ``repeats``, some of the differences are second copies and second rows of a key."""
    rng = random.Random(seed)
    left = [
        {"id": i, "shop": f"s{i % 7}", "price": rng.randrange(10**5) / 100, "ok": i % 3 == 0}
        for i in range(rows)
    ]
    right = list(left)
    for turn, i in enumerate(sorted(rng.sample(range(rows), differences), reverse=True)):
        match turn % (5 if repeats else 3):
            case 0:
                del right[i]
            case 1:
                del left[i]
            case 2:
                right[i] = right[i] | {"price": right[i]["price"] + 1}
            case 3:
                left.append(left[i])
            case 4:
                right.append(right[i] | {"ok": None})
    rng.shuffle(right)
    return left, right
