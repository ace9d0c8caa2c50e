"""Takes echo requests from the data plane, and answers as many as its budget allows."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from eldp.liveness.udp import NETWORK_CONTROL
from eldp.model.forwarding import Punt, Role
from eldp.model.packet import Frame
from eldp.model.prefix import NEVER_FORWARDED, Address
from eldp.oam.answer import answer, reply_to
from eldp.oam.datagram import Datagram, is_probe
from eldp.oam.downstream import Request
from eldp.oam.echo import message
from eldp.oam.echo.message import Code, Echo, PartlyUnderstood, ReplyMode, ntp_time
from eldp.oam.echo.multipath import Form
from eldp.oam.echo.tlv import EchoError
from eldp.oam.sockets import own_addresses, send_routed, settings_of
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.steps import Steps

log = logging.getLogger(__name__)

MAX_WAITING = 256
CPU_SHARE = 0.25
"""Of one core, over any stretch longer than a few seconds."""
_CPU_BURST = 1.0
_STALE = 5
"""Seconds after which nobody waits for a reply any more."""
DROPS = ("rate_limited", "malformed", "refused", "unwanted", "no_route")

Bootstrap = Callable[[Address, Address, int], int | None]
"""Starts BFD from an own address to an ingress with a discriminator. Returns the local one."""


class Allowance:
    """A token bucket that may run into debt, for work whose cost is known only afterwards."""

    def __init__(self) -> None:
        self._spent, self._at = 0.0, time.monotonic()

    def spent(self, rate: float) -> float:
        """What has been spent, less `rate` for each second since."""
        now = time.monotonic()
        self._spent, self._at = max(0, self._spent - (now - self._at) * rate), now
        return self._spent

    def spend(self, amount: float) -> None:
        self._spent += amount


class Responder:
    def __init__(self, node: Node, bootstrap: Bootstrap) -> None:
        self.replies: Counter[str] = Counter()
        """By return code."""
        self.drops = Counter(dict.fromkeys(DROPS, 0))
        self._node, self._bootstrap = node, bootstrap
        self._requests, self._cpu = Allowance(), Allowance()
        self._waiting: asyncio.Queue[tuple[Punt, Frame, float]] = asyncio.Queue(MAX_WAITING)
        self._worker: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._worker = self._worker or asyncio.create_task(self._work())
        self._node.on_punt.connect(self._take)

    def stop(self) -> None:
        self._node.on_punt.disconnect(self._take)
        if self._worker:
            self._worker.cancel()

    def _take(self, punt: Punt) -> None:
        if punt.reason not in ("echo", "ttl_expired") or punt.port.role is not Role.CORE:
            return
        frame = Frame.decode(punt.frame)
        packet, settings = frame.ip, settings_of(self._node)
        if not packet or not is_probe(packet) or packet.payload[2:4] != message.PORT.to_bytes(2):
            if punt.reason == "echo":
                self.drops["malformed"] += 1
        elif not settings.respond or not self._admits(packet.source):
            self.drops["refused"] += 1
        elif self._waiting.full() or self._requests.spent(settings.rate) > settings.rate - 1:
            self.drops["rate_limited"] += 1
        else:
            self._requests.spend(1)
            self._waiting.put_nowait((punt, frame, time.monotonic()))

    def _admits(self, source: Address) -> bool:
        allowed = settings_of(self._node).allow
        if allowed and not any(source in prefix for prefix in allowed):
            return False
        return not any(source in prefix for prefix in NEVER_FORWARDED)

    async def _work(self) -> None:
        while True:
            punt, frame, received = await self._waiting.get()
            if time.monotonic() - received > _STALE:
                self.drops["rate_limited"] += 1
                continue
            serving = self._serve(punt, frame, time.time() - (time.monotonic() - received))
            try:
                await self._node.scheduler.run(Priority.PROTOCOL, self._metered(serving))
            except Exception:
                log.exception("internal error in an LSP ping request")
            await asyncio.sleep(max(0, self._cpu.spent(CPU_SHARE) - _CPU_BURST) / CPU_SHARE)

    def _metered(self, steps: Steps[None]) -> Steps[None]:
        """Spends the time of these steps, and not that of other work between them."""
        started = time.thread_time()
        try:
            for _ in steps:
                self._cpu.spend(time.thread_time() - started)
                yield None
                started = time.thread_time()
        finally:
            self._cpu.spend(time.thread_time() - started)

    def _serve(self, punt: Punt, frame: Frame, received: float) -> Steps[None]:
        datagram = frame.ip and Datagram.of(frame.ip)
        try:
            header = Echo.decode_header(datagram.payload if datagram else b"")
        except EchoError:
            header = None
        if not datagram or not header or header.type != message.REQUEST:
            self.drops["malformed"] += 1
            return
        unexpired = frame.stack and frame.stack[0].ttl > 1
        if header.flags & message.ONLY_IF_EXPIRED and unexpired:
            self.drops["unwanted"] += 1
            return
        version = datagram.source.version
        candidates = own_addresses(self._node, punt.port.name, *self._node.config.node.core)
        if (source := next((own for own in candidates if own.version == version), None)) is None:
            self.drops["no_route"] += 1
            return
        try:
            request = Request(
                _checked(Echo.decode(datagram.payload, version)), datagram, frame, punt.port
            )
        except PartlyUnderstood as error:
            header = error.rest
            reply = replace(reply_to(header, Code.NOT_UNDERSTOOD), errored=error.tlvs)
        except EchoError:
            reply = reply_to(header, Code.MALFORMED)
        else:
            header, reply = request.echo, (yield from self._answer(request, source))
        self._send(replace(reply, received=ntp_time(received)), header, source, datagram)

    def _answer(self, request: Request, source: Address) -> Steps[Echo]:
        echo, reply = request.echo, (yield from answer(self._node, request))
        if echo.discriminator and reply.code == Code.EGRESS:
            own = self._bootstrap(source, request.datagram.source, echo.discriminator)
            reply = replace(reply, discriminator=own)
        return reply

    def _send(self, reply: Echo, request: Echo, source: Address, came: Datagram) -> None:
        if request.reply_mode not in (ReplyMode.UDP, ReplyMode.UDP_WITH_ALERT):
            self.drops["unwanted"] += 1
            return
        if request.pad[:1] == message.COPY_PAD:
            reply = replace(reply, pad=request.pad)
        datagram = Datagram(
            source,
            came.source,
            message.PORT,
            came.source_port,
            reply.encode(source.version),
            tos=NETWORK_CONTROL if request.reply_tos is None else request.reply_tos,
            alert=request.reply_mode == ReplyMode.UDP_WITH_ALERT,
        )
        if len(datagram.payload) < 65_000 and send_routed(self._node, datagram):
            self.replies[str(int(reply.code))] += 1
        else:
            self.drops["no_route"] += 1


def _checked(request: Echo) -> Echo:
    if not request.fecs:
        raise EchoError("a request has no Target FEC Stack")
    if len(request.mappings) > 1:
        raise EchoError("a request has several downstream mappings")
    for offer in (mapping.multipath for mapping in request.mappings):
        if offer.form is Form.BOTH and (offer.associated or offer.address_form is Form.NONE):
            raise EchoError("a request of multipath type 10 lacks addresses, or associates labels")
    return request
