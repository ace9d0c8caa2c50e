"""Runs a search on a real LSP: shares keys out at the ingress, and words the requests."""

import asyncio
import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from eldp.model.labels import EL, FIRST_UNRESERVED
from eldp.model.route import Path
from eldp.oam.datagram import loopback_base
from eldp.oam.dialects import negotiate
from eldp.oam.downstream import mapping_for
from eldp.oam.echo.fec import Fec, Kind, PrefixFec
from eldp.oam.echo.mapping import ALL_ROUTERS, Flag, Interface, Mapping
from eldp.oam.echo.message import DROP_PAD, VALIDATE, Echo
from eldp.oam.echo.multipath import Form, Multipath
from eldp.oam.lsp import Launch, Lsp, target_stack
from eldp.oam.pinger import PORTS, NotSent, Pinger, Reply
from eldp.oam.search import Answer, Branch, Search, Way
from eldp.oam.stacks import el_positions, spelt_out
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.steps import Steps

MAX_TTL = 30
_IN_FLIGHT = 48
_PAD = DROP_PAD + bytes(3)
"""Wireshark 4.0 reads past multipath type 10, and calls a packet that ends with it malformed."""


class Trace:
    """`aside` leads by next hops that BFD has taken out, where the program sends no key."""

    def __init__(
        self, node: Node, pinger: Pinger, lsp: Lsp, aside: Sequence[Launch], timeout: float = 1
    ) -> None:
        self.probes = 0
        self.launches = {launch.key: launch for launch in aside}
        """By key."""
        self.roots: dict[Path, Branch] = {}
        """The first hops that are up."""
        self._unshared = list(self.launches.values())
        self._pinger, self._lsp, self._timeout = pinger, lsp, timeout
        self._scheduler = node.scheduler
        self._in_flight = asyncio.Semaphore(_IN_FLIGHT)
        reachable = {*node.rib.fecs.best[lsp.prefix].paths, *(launch.path for launch in aside)}
        for path in lsp.paths:
            if path in reachable and node.locate(path.next_hop).usable:
                labels = spelt_out(path.labels, FIRST_UNRESERVED)
                mapping = mapping_for(node, path, lsp.entry.source, labels)
                way = Way(lsp.fecs(path), mapping, labelled=EL in path.labels)
                self.roots[path] = Branch(path.via, way, path.dev)

    async def run(self, max_ttl: int = MAX_TTL) -> list[tuple[Branch, ...]]:
        """Each path from the first hop on. The last hop of one that no key takes has no keys."""
        await Search(self._ask, max_ttl).run(self._first_hops)
        return [path for root in self.roots.values() for path in root.paths()]

    async def _first_hops(self, block: range) -> dict[Branch, list[int]]:
        return await self._scheduler.run(Priority.PROTOCOL, self._share_out(block))

    def _share_out(self, block: range) -> Steps[dict[Branch, list[int]]]:
        for number in block:
            launch = self._lsp.launch(number)
            if launch and self.launches.setdefault(launch.key, launch) is launch:
                self._unshared.append(launch)
            yield None
        fresh, self._unshared = self._unshared, []
        return {
            root: sorted(launch.key for launch in fresh if launch.path == path)
            for path, root in self.roots.items()
        }

    async def _ask(self, way: Way, keys: Sequence[int], ttl: int) -> Answer | None:
        launch = self.launches[keys[0]]
        request = replace(self._request(way, keys, launch), pad=_PAD)
        ports = PORTS if way.pinned and launch.entropy_label is not None else 1
        async with self._in_flight:
            reply = await negotiate(request, partial(self._send, launch, ttl, ports))
        return reply and Answer(reply.echo, reply.source, reply.seconds)

    async def _send(self, launch: Launch, ttl: int, most_ports: int, request: Echo) -> Reply | None:
        """The second try invites replies by several paths, in case the way back is at fault."""
        for ports in (range(1), range(most_ports)):
            self.probes += len(ports)
            numbered = replace(request, sequence=self.probes)
            with contextlib.suppress(NotSent):
                reply = await self._pinger.ask(
                    self._lsp, launch, numbered, timeout=self._timeout, ttl=ttl, ports=ports
                )
                if reply:
                    return reply
        return None

    def _request(self, way: Way, keys: Sequence[int], launch: Launch) -> Echo:
        version = self._lsp.source.version
        addresses = tuple(loopback_base(version) + key for key in keys)
        labels = tuple(keys) if way.labelled else ()
        offer = Multipath(Form.BOTH, addresses, labels, address_form=Form.ADDRESS_MASK)
        if way.mapping is None:  # RFC 8029 section 4.8
            anyone = Interface(ALL_ROUTERS[version], 0)
            mapping = Mapping(anyone, flags=Flag.WANT_INTERFACE, multipath=offer)
            return Echo(fecs=target_stack(way.fecs, launch.frame.labels), mappings=(mapping,))
        els = el_positions([entry.label for entry in way.mapping.labels]) if way.labelled else []
        expected = tuple(
            entry._replace(label=launch.key) if position in els else entry
            for position, entry in enumerate(way.mapping.labels)
        )
        return Echo(
            flags=VALIDATE * is_signalled(way.fecs[0]),
            fecs=target_stack(way.fecs, [entry.label for entry in expected]),
            mappings=(Mapping(way.mapping.interface, way.mapping.mtu, 0, expected, offer),),
        )


def is_signalled(fec: Fec) -> bool:
    """A static route may well push a label that was signalled for some other prefix."""
    return not (isinstance(fec, PrefixFec) and fec.kind is Kind.GENERIC)
