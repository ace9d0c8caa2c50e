"""The egress's end of BFD over an LSP, which an echo request starts (RFC 5884 section 6)."""

import math
import time

from eldp.liveness.endpoint import Endpoint, Endpoints
from eldp.liveness.packet import MULTIHOP_PORT, Control, State
from eldp.liveness.udp import source_port
from eldp.model.bfd import Timers
from eldp.model.prefix import Address
from eldp.oam.datagram import Datagram
from eldp.oam.sockets import send_routed, settings_of
from eldp.router.api import Node
from eldp.router.service import Row
from eldp.steps import Steps

LINGER = 10
"""Seconds that a session which is down waits for its ingress, if its detection time is less."""


class EgressEndpoint(Endpoint):
    role = "egress"

    def __init__(
        self,
        node: Node,
        endpoints: Endpoints,
        timers: Timers,
        ends: tuple[Address, Address],
        theirs: int,
    ) -> None:
        super().__init__(endpoints, timers, ends[1])
        self.wanted_until = 0.0
        self._node, self._ends, self._theirs = node, ends, theirs
        self._port = source_port()

    def renew(self) -> None:
        """Another port is another flow: if the way back was at fault, it may now be another."""
        self.wanted_until = max(self.wanted_until, time.monotonic() + LINGER)
        if not self.up:
            self._port = source_port()

    def transmit(self, packet: Control) -> None:
        payload = packet._replace(yours=self._theirs).encode()
        send_routed(self._node, Datagram(*self._ends, self._port, MULTIHOP_PORT, payload))

    def is_from_peer(self, packet: Control, source: Address) -> bool:
        return (packet.mine, source) == (self._theirs, self.peer)

    def receive(self, packet: Control, source: Address) -> None:
        self.session.multiplier = packet.multiplier  # the ingress sets the pace both ways
        super().receive(packet, source)
        linger = 0 if packet.state is State.ADMIN_DOWN else LINGER
        self.wanted_until = time.monotonic() + max(self.session.detection_time, linger)

    @property
    def place(self) -> str:
        return f"as the egress of its session {self._theirs}"

    def about(self) -> Row:
        return {}


class Egress:
    def __init__(self, node: Node, endpoints: Endpoints) -> None:
        self._node, self._endpoints = node, endpoints
        self._all: dict[tuple[Address, int], EgressEndpoint] = {}

    def bootstrap(self, own: Address, ingress: Address, discriminator: int) -> int | None:
        key = ingress, discriminator
        if key not in self._all:
            if len(self._all) >= settings_of(self._node).max_sessions:
                self._endpoints.drops["limit"] += 1
                return None
            timers = Timers(self._interval_ms())
            self._all[key] = EgressEndpoint(
                self._node, self._endpoints, timers, (own, ingress), discriminator
            )
        self._all[key].renew()
        return self._all[key].session.discriminator

    def review(self) -> Steps[None]:
        """Ends the sessions whose ingress has gone, and fits the pace of the rest."""
        interval = self._interval_ms()
        for key, endpoint in list(self._all.items()):
            if not endpoint.up and endpoint.wanted_until < time.monotonic():
                self._all.pop(key).close()
            else:
                endpoint.set_timers(Timers(interval, endpoint.session.multiplier))
            yield None

    def close(self) -> None:
        while self._all:
            self._all.popitem()[1].close()

    def _interval_ms(self) -> int:
        """Long enough for all sessions together to take half of what the data plane hands up."""
        fitting = 2000 * len(self._all) / self._node.config.node.exception_rate
        return min(max(settings_of(self._node).min_interval_ms, math.ceil(fitting)), 60_000)
