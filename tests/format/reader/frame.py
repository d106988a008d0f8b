"""The frame, the code for counters, and hashing."""

import re
import struct
from pathlib import Path

import mmh3
import msgpack

from tests.core.definitions import mix, pack, signed

GAMMA = 0x9E3779B97F4A7C15
PAGES = Path(__file__).parents[3] / "docs/format"


def listed_fields(page, name):
    """The fields that a page's table lists for a kind or a construction."""
    (line,) = re.findall(rf"^\| `{name}` \|.*", (PAGES / page).read_text("utf-8"), re.MULTILINE)
    cells = line.split("|")
    return re.findall(r"`(\w+)`", "".join(cells[3:5]) if page == "sketches.md" else cells[2])


def murmur(data):
    return mmh3.hash_bytes(data)[:8]


def fingerprint(data, start):
    hashed = mix(start + len(data))
    for at in range(0, len(data), 8):
        hashed = mix(hashed ^ int.from_bytes(data[at : at + 8], "little"))
    return hashed


def bucket(hashed, width):
    return (hashed >> 32) * width >> 32


def read(data):
    """The kind, the fields by name, and the body."""
    magic, version, (kind, fields), body, checksum = msgpack.unpackb(data)
    assert (magic, version, checksum) == ("beam-sketches", 1, murmur(data[:-10]))
    names = sorted(["seed", *listed_fields("sketches.md", kind)])
    if isinstance(fields, list):
        fields = dict(zip(names, fields, strict=True))
    assert list(fields) == names
    return kind, fields, body


def write(kind, fields, total, counters):
    """The canonical bytes."""
    parts = "beam-sketches", 1, [kind, dict(sorted(fields.items()))], [0, total, *code(counters)]
    content = b"\x95" + b"".join(map(msgpack.packb, parts))
    return content + msgpack.packb(murmur(content))


def code(counters):
    return pack([counters.get(at, 0) for at in range(max(counters, default=0) + 1)])


def decode(count, data):
    """``{position: counter}`` for those that are not zero."""
    stream = (byte >> i & 1 for byte in data for i in range(8))

    def bits(length):
        return sum(next(stream) << i for i in range(length))

    def number(order=0):
        extra = 0
        while not next(stream):
            extra += 1
        return bits(order + extra - 1) + (1 << order + extra - 1) if extra else bits(order)

    def integer(order=0):
        half, negative = divmod(number(order), 2)
        return -half - 1 if negative else half

    positions, counters = [], {}
    while len(positions) < count:
        start = number() + (positions[-1] + 2 if positions else 0)
        positions += range(start, start + number() + 1)
    for start in range(0, count, 128):
        centre, order = integer(), bits(6)
        for position in positions[start : start + 128]:
            counters[position] = signed(centre + integer(order))
    assert list(stream) in [[0] * padding for padding in range(8)]
    return counters


def logged(fields, items, lengths, weights):
    """The encoded items and the weights in body 1."""

    def numbers(letter, data):
        return [number for (number,) in struct.iter_unpack("<" + letter, data)]

    weights = numbers("q", weights)
    if "key_type" not in fields:
        return list(zip(numbers("Q", items), weights, strict=True))
    keys = []
    for length in numbers("H", lengths) or [fields["max_key_bytes"]] * len(weights):
        keys.append(items[:length])
        items = items[length:]
    return list(zip(keys, weights, strict=True))
