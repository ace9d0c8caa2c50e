"""The ingress's end of BFD over one path of an LSP, held there by its EL (RFC 5884)."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

from eldp.liveness.endpoint import Endpoint, Endpoints
from eldp.liveness.packet import PORT, Control
from eldp.liveness.udp import source_port
from eldp.model.bfd import Timers
from eldp.model.prefix import Address
from eldp.oam.bfd.steering import Health
from eldp.oam.dialects import without_pair
from eldp.oam.echo.message import Echo
from eldp.oam.lsp import Launch, Lsp, target_stack
from eldp.oam.pinger import NotSent, Pinger
from eldp.router.service import Row

BOOTSTRAP_INTERVAL = 1


class Found(NamedTuple):
    """A path, as a trace found it. The hops of a broken one end at the fault."""

    launch: Launch
    hops: tuple[Address | None, ...]
    keys: tuple[int, ...]
    ok: bool
    pinned: bool


class IngressEndpoint(Endpoint):
    role = "ingress"

    def __init__(
        self,
        endpoints: Endpoints,
        pinger: Pinger,
        timers: Timers,
        lsp: Lsp,
        found: Found,
        on_change: Callable[[], None],
    ) -> None:
        super().__init__(endpoints, timers)
        self.lsp, self.found, self.launch = lsp, found, found.launch
        self.failed = not found.ok
        self._on_change = on_change
        self._port = source_port()
        self._bootstrap = asyncio.create_task(self._keep_asking(pinger))

    @property
    def health(self) -> Health:
        return Health(self.launch.path, self.found.keys, self.failed, self.found.pinned)

    def found_again(self, found: Found) -> None:
        """Until BFD has spoken, the trace is all there is to go by."""
        if found.ok or not self.has_been_up:
            self.found = found
        if not self.has_been_up:
            self.failed = not found.ok

    def transmit(self, packet: Control) -> None:
        if packet.yours:  # the egress speaks first
            datagram = self.lsp.datagram(self.launch, (self._port, PORT), packet.encode())
            self.lsp.send(self.launch, datagram)

    def is_from_peer(self, packet: Control, source: Address) -> bool:
        return not self.up or (packet.mine, source) == (self.session.remote.mine, self.peer)

    def changed(self) -> None:
        self._on_change()

    @property
    def place(self) -> str:
        return f"for {self.lsp.prefix} by {' '.join(str(hop or '*') for hop in self.found.hops)}"

    def about(self) -> Row:
        return {
            "prefix": str(self.lsp.prefix),
            "entropy_label": self.launch.entropy_label,
            "dev": self.launch.path.dev,
            "hops": [hop and str(hop) for hop in self.found.hops],
        }

    def close(self) -> None:
        self._bootstrap.cancel()
        super().close()

    async def _keep_asking(self, pinger: Pinger) -> None:
        for sequence in itertools.count(1):
            if not self.up:
                fecs = target_stack(self.lsp.fecs(self.launch.path), self.launch.frame.labels)
                request = Echo(
                    sequence=sequence, fecs=fecs, discriminator=self.session.discriminator
                )
                if sequence % 2 == 0:  # in case the egress lacks RFC 8012
                    request = without_pair(request)
                with contextlib.suppress(NotSent, OSError):  # the answer that counts is BFD's own
                    await pinger.ask(self.lsp, self.launch, request, timeout=0)
            await asyncio.sleep(BOOTSTRAP_INTERVAL)
