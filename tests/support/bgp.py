"""BGP for tests: messages written out by hand, a scripted neighbour, and views of a router."""

import socket
from ipaddress import ip_address

from hypothesis import strategies as st

from eldp.lab import wait_for
from eldp.model.prefix import Prefix
from eldp.model.topology import Link, Member, Router, RouterPrefix, Topology
from eldp.signalling.bgp.messages import Family, Kind, Notification, Open, frame, take_message
from eldp.signalling.bgp.update import encode_end_of_rib

FAMILIES = frozenset({Family.IPV4_LABELED, Family.IPV4_UNICAST})
MANDATORY = bytes.fromhex("40010100 400200")
"""ORIGIN, and an empty AS_PATH."""


def attribute(code, value=b"", flags=0xC0):
    return bytes((flags, code, len(value))) + value


def elc_v3(next_hop, family="000104", tlvs="00010000"):
    packed = ip_address(next_hop).packed
    value = bytes.fromhex(family) + bytes((len(packed),)) + packed + bytes.fromhex(tlvs)
    return attribute(39, value)


def labelled_update(prefix, label, next_hop, extra=b"", mandatory=MANDATORY):
    """The body of an UPDATE for one IPv4 labelled route."""
    prefix = Prefix.parse(prefix)
    nlri = bytes((24 + prefix.length,)) + (label << 4 | 1).to_bytes(3)
    nlri += prefix.packed[: (prefix.length + 7) // 8]
    reach = bytes.fromhex("00010404") + ip_address(next_hop).packed + b"\0" + nlri
    listed = attribute(14, reach, 0x80) + mandatory + extra
    return bytes(2) + len(listed).to_bytes(2) + listed


def plain_update(prefix, next_hop, extra=b""):
    prefix = Prefix.parse(prefix)
    listed = MANDATORY + attribute(3, ip_address(next_hop).packed, 0x40) + extra
    nlri = bytes((prefix.length,)) + prefix.packed[: (prefix.length + 7) // 8]
    return bytes(2) + len(listed).to_bytes(2) + listed + nlri


@st.composite
def damaged(draw, data):
    """`data` with a few bytes changed, and perhaps cut short."""
    data = bytearray(data)
    for position in draw(st.lists(st.integers(0, len(data) - 1), max_size=3)):
        data[position] = draw(st.integers(0, 255))
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])


def sample_topology():
    """Two routers, with every field that BGP-LS carries."""
    one, two = ip_address("198.18.1.1"), ip_address("198.18.1.2")
    own = (
        RouterPrefix(Prefix.parse("198.18.1.0/30"), 10, node=False),
        RouterPrefix(Prefix.parse("198.19.0.1/32"), 0, 1, elc=True, no_php=True),
        RouterPrefix(Prefix.parse("2001:db8::1/128"), 0, 101, elc=True, explicit_null=True),
    )
    srgb = range(16000, 17000), range(20000, 21000)
    routers = [
        Router("a", "0000.0000.0001", ip_address("198.19.0.1"), 10, 12, srgb, prefixes=own),
        Router("0000.0000.0002", "0000.0000.0002", overload=True),
    ]
    bundle = {"lag": True, "members": (Member("1", 24010), Member("2", 24011))}
    links = [
        Link("a", "0000.0000.0002", 10, "L1", 24001, 24002, 6, one, two, **bundle),
        Link("0000.0000.0002", "a", 20),
        Link("0000.0000.0002", "a", 30),
    ]
    return Topology.of(routers, links)


class ScriptedNeighbor:
    """Connects from `end` of a link to the router at `address`. It asks for no keepalives."""

    def __init__(self, end, address):
        self._socket = end.node.socket(kind=socket.SOCK_STREAM)
        self._socket.settimeout(60)
        self._socket.connect((str(address), 179))
        self._identifier = end.address
        self._buffer = bytearray()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def open(self, asn, restart=None):
        self._socket.sendall(Open(asn, 0, self._identifier, FAMILIES, restart=restart).encode())
        self._socket.sendall(frame(Kind.KEEPALIVE))

    def update(self, *bodies):
        self._socket.sendall(b"".join(frame(Kind.UPDATE, body) for body in bodies))

    def end_of_rib(self):
        self._socket.sendall(b"".join(map(encode_end_of_rib, FAMILIES)))

    def messages(self):
        """Until the router closes the connection."""
        while data := self._socket.recv(4096):
            self._buffer += data
            while message := take_message(self._buffer):
                yield message

    def notification(self):
        return Notification.decode(next(b for k, b in self.messages() if k is Kind.NOTIFICATION))


def stacks(router, prefix):
    """What the router pushes on each path of its BGP route for `prefix`."""
    rows = [row for row in router.show("fecs") if (row["prefix"], row["source"]) == (prefix, "bgp")]
    return [path["labels"] for row in rows for path in row["paths"]]


def wait_for_stacks(router, prefix, expected):
    wait_for(lambda: stacks(router, prefix) == expected, f"{expected} for {prefix}")


def sessions(router):
    return {row["address"]: row for row in router.show("neighbors") if row["protocol"] == "bgp"}


def speaker(router, number, ends, asn, neighbors, node=None, **bgp):
    """Settings for a router that has the router ID 198.19.0.`number` on its loopback."""
    router_id = f"198.19.0.{number}"
    router.ip(f"address replace {router_id}/32 dev lo")
    core = [end.dev for end in ends]
    return {
        "node": {"name": router.name, "router_id": router_id, "core": core, **(node or {})},
        "bgp": {"asn": asn, "neighbors": neighbors, **bgp},
    }
