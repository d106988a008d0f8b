"""The codec for IP addresses, whose prefixes are networks."""

import socket
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from beam_sketches.core.codecs.codec import Item, wrong_type
from beam_sketches.core.codecs.columns import Column, is_arrow
from beam_sketches.core.codecs.keys import ADVICE, Encoded, KeyCodec
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.key_batch import Keys

_SIZES = {4: 4, 6: 16}


def parsed(text: str) -> bytes:
    """The bytes of the address that the text spells, or none. ``ipaddress`` is far slower."""
    family = socket.AF_INET6 if ":" in text else socket.AF_INET
    try:
        return socket.inet_pton(family, text)
    except (OSError, ValueError):
        return b""


class AddressKeys(KeyCodec):
    """The address in network order. Where both versions are allowed, it follows a byte 4 or 6.

    Arrow, Polars and Beam's schemas have no type for addresses, so their text is taken too.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        versions = [int(name[-1])] if name != "ip" else list(_SIZES)
        self._tag_size = len(versions) - 1
        self._tags = {_SIZES[v]: bytes([v] * self._tag_size) for v in versions}  # by size
        self.shortest, self.longest = (end(self._tags) + self._tag_size for end in (min, max))

    def check(self, item: object) -> Encoded:
        if type(item) is Encoded:
            return item
        if isinstance(item, str):
            data = parsed(item)
        elif isinstance(item, IPv4Address | IPv6Address):
            plain = not hasattr(item, "network") and not getattr(item, "scope_id", None)
            data = item.packed if plain else b""
        else:
            raise wrong_type(item, "key", "an IP address or its text", f"convert it, or {ADVICE}")
        if not data:
            raise InvalidUpdateError(
                f"the key {brief(item)} is not an IP address alone, with no port, zone or mask; "
                f"repair it, or {ADVICE}"
            )
        if len(data) not in self._tags:
            raise InvalidUpdateError(
                f"the key {brief(item)} is not an IPv{self.name[-1]} address; for both versions "
                "use key_type=IPv4Address | IPv6Address, whose name is 'ip'"
            )
        return Encoded(self._tags[len(data)] + data)

    def encode_clean(self, column: Column) -> Keys | None:
        if is_arrow(column) and "string" in str(column.type):
            column = column.to_pylist()
        if not isinstance(column, list) or set(map(type, column)) != {str}:
            return Encoded.batch(column)
        try:
            return Keys.of_strings([self._tags[len(x)] + x for x in map(parsed, column)])
        except KeyError:
            return None

    def _decode(self, keys: Keys) -> list[Item]:
        strings, start = keys.strings(), self._tag_size
        if any(self._tags.get(len(key) - start) != key[:start] for key in strings):
            raise ValueError("an address has the wrong length for its version")
        return [ip_address(key[start:]) for key in strings]

    def decode_prefix(self, prefix: bytes) -> IPv4Network | IPv6Network | None:
        start = prefix[self._tag_size :]
        for size, tag in self._tags.items():
            if prefix.startswith(tag) and 0 < len(start) <= size:
                return ip_network((start.ljust(size, b"\0"), 8 * len(start)))
        return None

    def prefix_bits(self, prefix: bytes) -> int:
        return 8 * (len(prefix) - self._tag_size)
