"""What makes a flow, and what does not."""

import struct

import pytest

from eldp.model.packet import MORE_FRAGMENTS
from tests.support.datapath import fec, path
from tests.support.frames import frame, ip


def words(*values):
    return struct.pack(f"!{len(values)}I", *values).ljust(24, b"\0")


def over_udp(port, *values):
    return ip(payload=struct.pack("!HH4x", port, port) + words(*values))


def extension(following, size=8):
    return bytes([following, size // 8 - 1]).ljust(size, b"\0")


def fragment6(offset, data):
    return ip(6, 44, struct.pack("!BxHI", 17, offset, 99) + data)


def gre(inner, flags=0, fields=b"", kind=0x0800):
    return ip(protocol=47, payload=struct.pack("!HH", flags, kind) + fields + inner)


def ethernet(inner):
    return bytes(12) + b"\x81\0\0\1\x08\0" + inner


KEYS = {
    "source": lambda n: ip(src=f"198.18.0.{n}"),
    "destination": lambda n: ip(dst=f"198.18.9.{n}"),
    "source6-high": lambda n: ip(6, src=f"2001:db8:{n}::1"),
    "source6-low": lambda n: ip(6, src=f"2001:db8::{n}"),
    "destination6-high": lambda n: ip(6, dst=f"2001:db8:9:{n}::1"),
    "destination6-low": lambda n: ip(6, dst=f"2001:db8:9::{n}"),
    "protocol": lambda n: ip(protocol=200 + n),
    **{f"sport-{p}": lambda n, p=p: ip(protocol=p, sport=n) for p in (6, 17, 33, 132, 136)},
    **{f"dport6-{p}": lambda n, p=p: ip(6, p, dport=n) for p in (6, 17, 33, 132, 136)},
    "esp-spi": lambda n: ip(protocol=50, payload=words(n)),
    "esp-in-udp": lambda n: over_udp(4500, n),
    "ah-spi": lambda n: ip(6, 51, words(0, n)),
    "gtp-teid": lambda n: over_udp(2152, 0x30FF0000, n),
    "l2tp-session": lambda n: ip(protocol=115, payload=words(n)),
    "l2tp-in-udp": lambda n: over_udp(1701, 0x00030000, n),
    "ipip": lambda n: ip(protocol=4, payload=ip(sport=n)),
    "6in4": lambda n: ip(protocol=41, payload=ip(6, sport=n)),
    "4in6": lambda n: ip(6, 60, extension(4) + ip(sport=n)),
    "gre": lambda n: gre(ip(sport=n)),
    "gre-with-fields": lambda n: gre(ip(6, sport=n), 0xB000, bytes(12), 0x86DD),
    "gre-key": lambda n: gre(bytes(20), 0xA000, words(0, n)[:8], 0x880B),
    "gre-ethernet": lambda n: gre(ethernet(ip(sport=n)), kind=0x6558),
    "gre-in-gre": lambda n: gre(gre(ip(sport=n))),
    "flow-label-without-ports": lambda n: ip(6, 58, flow_label=n),
    "ports-past-options": lambda n: ip(options=b"\1" * 40, sport=n),
    "ports-past-extensions": lambda n: ip(
        6, 0, extension(43) + extension(60, 24) + extension(17) + words(n)
    ),
}

NOT_KEYS = {
    "dscp": lambda n: ip(dscp=n),
    "dscp6": lambda n: ip(6, dscp=n),
    "ecn6": lambda n: ip(6, 58)[:1] + bytes([n % 4 << 4]) + ip(6, 58)[2:],
    "ttl": lambda n: ip(ttl=n + 1),
    "length": lambda n: ip(size=8 + 50 * n),
    "options": lambda n: ip(options=b"\1" * (4 * (n - 1))),
    "extensions": lambda n: ip(6) if n == 1 else ip(6, 60, extension(17, 8 * n) + ip(6)[40:]),
    "flow-label-with-ports": lambda n: ip(6, flow_label=n),
    "icmp-body": lambda n: ip(protocol=1, payload=words(n, n)),
    "esp-sequence": lambda n: ip(protocol=50, payload=words(7, n)),
    "gtp-length": lambda n: over_udp(2152, 0x30FF0000 + n, 7),
    "gre-sequence-and-checksum": lambda n: gre(ip(), 0xB000, words(n, 7, n)[:12]),
    "fragments": lambda n: ip(sport=n, fragment=MORE_FRAGMENTS * (n < 8) | n - 1),
    "fragments6": lambda n: fragment6((n - 1) << 3 | (n < 8), words(n)),
}


def els(box, make):
    box.routes([fec([path(0, 16009, "EL")])])
    return {box.el(frame(make(n))) for n in range(1, 9)}


@pytest.mark.parametrize("key", KEYS)
def test_is_a_key(box, key):
    assert len(els(box, KEYS[key])) == 8


@pytest.mark.parametrize("field", NOT_KEYS)
def test_is_no_key(box, field):
    assert len(els(box, NOT_KEYS[field])) == 1
