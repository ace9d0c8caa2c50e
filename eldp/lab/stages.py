"""A chain of routers with two parallel links at each stage, and one static LSP along it."""

from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import IPv4Address, IPv6Address
from itertools import pairwise, product
from typing import Any

from eldp.lab.lab import End, Lab
from eldp.model.labels import EL

FIRST_LABEL = 16001


class Stages:
    """The LSP leads from the first router to a host behind the last, in both IP versions.

    Router N expects the label FIRST_LABEL + N, and the last but one pops it. The way back is plain
    IP over the first link of each stage, so that the second can fail without cutting replies off.
    """

    def __init__(self, lab: Lab, count: int = 3) -> None:
        self._lab = lab
        self.routers = [lab.router(f"r{number}") for number in range(count + 1)]
        self.ingress, self.egress = self.routers[0], self.routers[-1]
        self.ids = [IPv4Address("198.19.0.1") + number for number in range(count + 1)]
        self.ids6 = [IPv6Address("2001:db8::1") + number for number in range(count + 1)]
        self.links = [
            [lab.link(a, b, tap=True) for _ in range(2)] for a, b in pairwise(self.routers)
        ]
        self.sender, entrance = lab.link(lab.host("sender"), self.ingress)
        self.receiver, exit_ = lab.link(lab.host("receiver"), self.egress)
        self.sender.node.ip(f"route add default via {entrance.address}")
        self.prefix, self.prefix6 = f"{self.receiver.address}/32", f"{self.receiver.address6}/128"
        self.settings: dict[Any, Any] = {}
        """By router. Change them before `start`, or reload them."""
        for number, router in enumerate(self.routers):
            self._set_up(number)
            edges = [end.dev for end in (entrance, exit_) if end.node is router]
            self.settings[router]["node"]["edge"] = edges

    def start(self) -> None:
        self._lab.start(self.settings)

    @property
    def paths(self) -> list[list[str]]:
        """The hops of each, as `eldp trace` names them."""
        return [[str(far.address) for _, far in path] for path in product(*self.links)]

    def _set_up(self, number: int) -> None:
        router = self.routers[number]
        router.ip(*(f"address add {ids[number]} dev lo" for ids in (self.ids, self.ids6)))
        ends = [end for stage in self.links for link in stage for end in link]
        core = [end.dev for end in ends if end.node is router]
        settings = self.settings[router] = {"node": {"router_id": self.ids[number], "core": core}}
        if number:
            back = self.links[number - 1][0][0]
            router.ip(
                f"route add {self.ids[0]} via {back.address}",
                f"route add {self.ids6[0]} via {back.address6}",
            )
        if router is self.egress:
            return
        labels: list[Any] = [] if number == len(self.links) - 1 else [FIRST_LABEL + number + 1]
        labels += [] if number else [EL]
        paths = [{"via": far.address, "labels": labels} for _, far in self.links[number]]
        own = {"in": FIRST_LABEL + number} if number else {"prefix": [self.prefix, self.prefix6]}
        routes: dict[str, Any] = {"label" if number else "fec": [own | {"paths": paths}]}
        settings |= routes


@contextmanager
def silently_dropping(end: End) -> Iterator[None]:
    """Has a tapped link lose all but ARP, both ways: to its ends it still looks sound."""
    assert end.tap is not None
    wires, port = end.tap
    rules = "; ".join(f"{side} {port} ether type != arp drop" for side in ("iifname", "oifname"))
    chain = f"chain fault {{ type filter hook forward priority 0; {rules}; }}"
    wires.run("nft", f"table bridge {port} {{ {chain}; }}")
    try:
        yield
    finally:
        wires.run("nft", f"delete table bridge {port}")
