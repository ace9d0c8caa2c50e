"""A made-up routing table with the prefix lengths and the clustering of the Internet's."""

import functools
import random
from collections.abc import Mapping

from eldp.model.prefix import V6, Prefix

# Rough percentages of a full BGP table.
# fmt: off
_V4_LENGTHS = {24: 61, 23: 10, 22: 12, 21: 5.3, 20: 4.6, 19: 2.6, 18: 1.4, 17: 0.9, 16: 1.4,
               15: 0.2, 14: 0.1, 13: 0.06, 12: 0.03}
_V6_LENGTHS = {48: 47, 47: 3, 46: 2.5, 45: 1, 44: 9.5, 42: 1.2, 40: 9, 38: 1, 36: 3.7, 35: 1,
               34: 2, 33: 2, 32: 11.5, 29: 2.5}
# fmt: on
_V6_REGISTRIES = (0x2001, 0x2400, 0x2600, 0x2800, 0x2A00, 0x2A10, 0x2C00)


def _lengths(rng: random.Random, shares: Mapping[int, float]) -> list[int]:
    return rng.choices(list(shares), list(shares.values()), k=4096)


@functools.cache
def ipv4_table(count: int) -> list[Prefix]:
    """Spread evenly over the unicast space, which is harder on a cache than the real one."""
    rng, table = random.Random(4), dict[Prefix, None]()
    while len(table) < count:
        for length in _lengths(rng, _V4_LENGTHS):
            address = rng.randrange(1 << 24, 224 << 24)
            if address >> 24 not in (127, 169, 198):
                table[Prefix(address << 8 | 32).shortened(length)] = None
    return list(table)[:count]


@functools.cache
def ipv6_table(count: int) -> list[Prefix]:
    """More specifics lie in few of the /32s, and near the start of them, as real ones do."""
    rng, table = random.Random(6), dict[Prefix, None]()
    blocks = [rng.choice(_V6_REGISTRIES) << 16 | rng.getrandbits(20) for _ in range(count // 4 + 1)]
    while len(table) < count:
        for length in _lengths(rng, _V6_LENGTHS):
            block = blocks[int(len(blocks) * rng.random() ** (1 if length <= 32 else 4))]
            address = (block << 16 | int(65536 * rng.random() ** 3)) << 80
            prefix = Prefix(V6 | address << 8 | 128).shortened(length)
            table[prefix] = None
    return list(table)[:count]
