"""Which neighbours the liveness process is to run BFD with, and what it has said of them."""

import contextlib
import time
from collections.abc import Iterable
from ipaddress import ip_address

from eldp.config.oam import OamConfig
from eldp.errors import EldpError
from eldp.liveness.messages import Peer, SessionReport
from eldp.model.bfd import BfdPeer, SessionStatus, Timers
from eldp.model.interface import Interface
from eldp.model.prefix import Address
from eldp.router.bfd import HELD
from eldp.router.core import Core
from eldp.router.service import Row

Key = tuple[str, Address]
"""An interface, or "" if none leads there, and a neighbour on it."""

REROUTING = 5
"""Seconds for which a protocol's failed session keeps the next hop out, while its routes move."""


class SingleHop:
    """Those of `[[bfd.neighbor]]`, and those that protocols want."""

    def __init__(self, node: Core) -> None:
        self.timers: dict[Key, Timers] = {}
        """Of each session that there is to be."""
        self._node = node
        self._configured: set[Key] = set()
        self._reports: dict[Key, SessionReport] = {}
        self._failed_at: dict[Key, float] = {}
        self._saved: list[list[str]] = []

    def hold(self) -> None:
        """At the start, wants what the last daemon's protocols wanted."""
        with contextlib.suppress(EldpError):
            self._saved = self._node.state.load("bfd", [])
        self._node.bfd.want(HELD, (BfdPeer(ip_address(via), dev) for dev, via in self._saved))

    def place(self, settings: OamConfig, earlier: Iterable[tuple[str, Address | None]]) -> None:
        """`earlier` has the last daemon's neighbours, the likeliest first."""
        known = [*self.timers, *earlier]
        configured = {
            (one.dev or self._dev_towards(one.address, known), one.address): one.timers
            for one in settings.neighbors
        }
        wanted = [(peer.dev, peer.address) for peer in self._node.bfd.wanted if peer.dev]
        wanted.sort(key=str)
        # One failure ends an adjacency, whose other session has yet to take its own next hop out.
        failing = {key[0] for key in self._failed_at if self._is_rerouting(key)}
        rerouting = [
            key for key in self.timers if key[0] in failing and key not in self._configured
        ]
        self._configured = set(configured)
        self.timers = configured | {
            key: settings.timers for key in (*wanted, *rerouting) if key not in configured
        }
        if (saved := [[dev, str(via)] for dev, via in wanted]) != self._saved:
            self._saved = saved
            self._node.state.keep("bfd", saved)
        self._list()

    @property
    def has_failures(self) -> bool:
        """Whether time alone may change what `place` and `peer` give."""
        return bool(self._failed_at)

    def peer(self, key: Key, watch: int, interface: Interface | None) -> Peer:
        """A protocol's own hellos let a neighbour back, which may have given up BFD meanwhile."""
        dev, address = key
        overruled = key in self._failed_at and not self._is_rerouting(key)
        return Peer(
            watch=watch,
            address=str(address),
            dev=dev or None,
            ifindex=interface.link.index if interface else 0,
            timers=self.timers[key],
            excused=overruled and HELD not in self._node.bfd.clients(BfdPeer(address, dev)),
        )

    def follow(self, reports: Iterable[SessionReport]) -> None:
        new = {(one["row"]["dev"] or "", ip_address(one["row"]["peer"])): one for one in reports}
        statuses: dict[Key, SessionStatus | None] = dict.fromkeys(self._reports)
        statuses |= {key: SessionStatus(*one["status"]) for key, one in new.items()}
        self._node.bfd.report({BfdPeer(via, dev): one for (dev, via), one in statuses.items()})
        self._reports, now = new, time.monotonic()
        self._failed_at = {
            key: self._failed_at.get(key, now)
            for key in new.keys() & self.timers.keys() - self._configured
            if new[key]["failed"]
        }
        self._list()

    def _is_rerouting(self, key: Key) -> bool:
        return time.monotonic() < self._failed_at[key] + REROUTING

    def _dev_towards(self, address: Address, known: Iterable[tuple[str, Address | None]]) -> str:
        """A link that is down may have lost its addresses, but not its neighbour."""
        if link := self._node.host.link_towards(address):
            return link.name
        return next((dev for dev, via in known if via == address), "")

    def _list(self) -> None:
        self._node.liveness.sessions = [self._row(*key) for key in self.timers]

    def _row(self, dev: str, address: Address) -> Row:
        if report := self._reports.get((dev, address)):
            row = report["row"]
        else:
            row = {"role": "neighbor", "dev": dev or None, "peer": str(address), "state": "down"}
            row |= {"for": 0, "failures": 0, "detect_ms": None, "reason": None}
        return row | {"clients": self._node.bfd.clients(BfdPeer(address, dev))}
