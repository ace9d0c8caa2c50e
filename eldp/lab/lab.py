"""Builds namespaces and the veth links between them."""

import os
import secrets
import shutil
import subprocess
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import Self, TypeVar

from eldp.errors import EldpError
from eldp.kernel.ethtool import set_offload
from eldp.lab.capture import Capture
from eldp.lab.ledger import Ledger
from eldp.lab.namespace import Namespace
from eldp.lab.router import Router, Settings

N = TypeVar("N", bound=Namespace)

_LINKS_V4 = IPv4Address("198.18.128.0")
_LINKS_V6 = IPv6Address("2001:db8:ffff::")
_HAS_IPV6 = os.path.exists("/proc/sys/net/ipv6")


@dataclass(frozen=True)
class End:
    """One end of a link."""

    node: Namespace
    dev: str
    mac: bytes
    address: IPv4Address
    address6: IPv6Address
    tap: tuple[Namespace, str] | None

    def bring_up(self, addressed: bool) -> None:
        addresses = [f"{self.address}/30", *[f"{self.address6}/64"] * _HAS_IPV6] * addressed
        self.node.ip(
            *(f"address add {address} dev {self.dev}" for address in addresses),
            f"link set {self.dev} up",
        )

    def capture(self) -> Capture:
        """Captures both directions of the link; unless it is tapped, only what XDP leaves."""
        node, dev = self.tap or (self.node, self.dev)
        return node.capture(dev)


class Lab:
    """Namespaces with no uplink. Leaving the `with` block removes all that the lab made.

    Links take a /30 of 198.18.128.0/17 and a /64 of 2001:db8:ffff::/48 each. The rest of
    198.18.0.0/15 and 2001:db8::/32 is free for loopbacks and customers.
    """

    def __init__(self, name: str | None = None) -> None:
        self.name = name or secrets.token_hex(3)
        self.ledger = Ledger(self.name)
        self.nodes: dict[str, Namespace] = {}
        self._ports: dict[str, int] = {}
        self._links = 0
        self._wires: Namespace | None = None

    def __enter__(self) -> Self:
        if os.geteuid() != 0:
            raise EldpError("a lab makes network namespaces, which needs root; try sudo")
        if not shutil.which("ip"):
            raise EldpError("a lab needs the ip command; install iproute2")
        self.ledger.create()
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if error_type is None and self.ledger.kept:
            return
        self.ledger.remove()
        for node in self.nodes.values():
            for process in node.processes:
                process.wait()

    def host(self, name: str) -> Namespace:
        return self._add(Namespace, name)

    def router(self, name: str) -> Router:
        """A host that forwards, and can run eldp."""
        router = self._add(Router, name)
        router.sysctl("ipv4/ip_forward", 1)
        if _HAS_IPV6:
            router.sysctl("ipv6/conf/all/forwarding", 1)
        return router

    def start(self, settings: dict[Router, Settings]) -> None:
        """Starts these routers' daemons side by side, and waits until all are ready."""
        for router, configuration in settings.items():
            router.start(configuration, wait=False)
        for router in settings:
            router.wait_until_ready()

    def link(
        self,
        a: Namespace,
        b: Namespace,
        *,
        names: tuple[str, str] | None = None,
        mtu: int = 1500,
        tap: bool = False,
        addressed: bool = True,
        queues: int = 1,
    ) -> tuple[End, End]:
        """Joins two nodes. With `tap`, through a bridge where every frame can be captured.

        A tapped link keeps its carrier when the far end goes down.
        """
        wires = self._wiring() if tap else None
        ends, number = self.next_ends(a, b, names, wires), self._links
        shape = f"mtu {mtu} numtxqueues {queues} numrxqueues {queues}"
        if wires:
            wires.ip(f"link add b{number} up type bridge mcast_snooping 0")
            for side, end in enumerate(ends, 1):
                port = f"w{number}s{side}"
                wires.ip(f"link add {port} {shape} type veth peer {_place(end)} {shape}")
                wires.ip(f"link set {port} master b{number} up")
        else:
            a.ip(f"link add {_place(ends[0])} {shape} type veth peer {_place(ends[1])} {shape}")
        for end in ends:
            end.bring_up(addressed)
        for end in ends:  # only a veth that is up tells its peer that it has GRO
            for node, dev in filter(None, ((end.node, end.dev), end.tap)):
                _prepare_veth(node, dev)
        return ends

    def next_ends(
        self,
        a: Namespace,
        b: Namespace,
        names: tuple[str, str] | None = None,
        wires: Namespace | None = None,
    ) -> tuple[End, End]:
        """The names and addresses for one more link, whose devices the caller provides."""
        self._links += 1
        number = self._links
        devs = names or (self._next_port(a), self._next_port(b))
        near, far = (
            End(
                node,
                dev,
                bytes((2, 0, 0, *number.to_bytes(2), side)),
                _LINKS_V4 + 4 * number + side,
                _LINKS_V6 + (number << 64) + side,
                (wires, f"w{number}s{side}") if wires else None,
            )
            for side, node, dev in zip((1, 2), (a, b), devs, strict=True)
        )
        return near, far

    def _next_port(self, node: Namespace) -> str:
        self._ports[node.name] = self._ports.get(node.name, -1) + 1
        return f"eth{self._ports[node.name]}"

    def _wiring(self) -> Namespace:
        if self._wires is None:
            self._wires = self.host("(wires)")
            if _HAS_IPV6:
                self._wires.sysctl("ipv6/conf/default/disable_ipv6", 1)
        return self._wires

    def _add(self, kind: type[N], name: str) -> N:
        if name in self.nodes:
            raise EldpError(f'the lab already has a node "{name}"')
        node = kind(self.ledger, name, f"eldp-{self.name}-{len(self.nodes)}")
        if os.path.exists(f"/run/netns/{node.netns}"):
            raise EldpError(f"the namespace {node.netns} is someone else's; rename the lab")
        self.ledger.note_namespace(node.netns)
        made = subprocess.run(["ip", "netns", "add", node.netns], capture_output=True, text=True)
        if made.returncode:
            raise EldpError(f"cannot make a network namespace: {made.stderr.strip()}")
        node.folder.mkdir()
        self.nodes[name] = node
        for scope in ("all", "default"):  # a new namespace inherits the machine's settings
            node.sysctl(f"ipv4/conf/{scope}/rp_filter", 0)
            if _HAS_IPV6:
                node.sysctl(f"ipv6/conf/{scope}/accept_dad", 0)
        node.ip("link set lo up")
        return node


def _place(end: End) -> str:
    return f"name {end.dev} netns {end.node.netns} address {end.mac.hex(':')}"


def _prepare_veth(node: Namespace, dev: str) -> None:
    with node.entered():
        set_offload(dev, "tx", False)  # or XDP at the far end gets unfinished checksums
        set_offload(dev, "txvlan", False)  # or it does not see the tags
        set_offload(dev, "gro", True)  # or a redirect from the far end is lost
