"""Gives the speaker its sockets and its clock.

Hellos are sent from a timer and taken in as they arrive. All else is done in steps.
"""

import asyncio
import errno
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from eldp.errors import EldpError
from eldp.model.host import Link
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.isis import pdus
from eldp.signalling.isis.flooding import Sent
from eldp.signalling.isis.lan import MAX_NEIGHBORS, Lan
from eldp.signalling.isis.ports import Port
from eldp.signalling.isis.speaker import Speaker
from eldp.steps import Steps

_INBOX_OCTETS, _OCTETS_BESIDE_A_PDU = 4 << 20, 64


def open_port(link: Link) -> Port | None:
    """None if the interface has gone meanwhile."""
    try:
        return Port(link)
    except PermissionError:
        raise
    except OSError as error:
        if error.errno == errno.ENODEV:
            return None
        raise EldpError(f"cannot run IS-IS on {link.name}: {error.strerror}") from None


@dataclass
class _Inbox:
    pdus: deque[tuple[bytes, bytes]] = field(default_factory=deque)
    octets: int = 0


class Transport:
    def __init__(
        self,
        node: Node,
        speaker: Speaker,
        on_adjacencies: Callable[[], None],
        on_database: Callable[[], None],
    ) -> None:
        self.ports: dict[str, Port] = {}
        self._node, self._speaker = node, speaker
        self._on_adjacencies, self._on_database = on_adjacencies, on_database
        self._inboxes: dict[str, _Inbox] = {}
        """Of the interfaces on which PDUs wait."""
        self._last_hellos: dict[str, dict[tuple[bytes, int], bytes]] = {}
        """By interface, and then by sender and PDU type."""
        self._hello_timer: asyncio.TimerHandle | None = None
        self._update_timer: asyncio.TimerHandle | None = None
        self._input = node.scheduler.job("IS-IS input", Priority.PROTOCOL, self._take_in)
        self._flooding = node.scheduler.job("IS-IS flooding", Priority.PROTOCOL, self._update)
        self._opening = node.reconciler.keep("IS-IS sockets", Priority.PROTOCOL, self._open)

    def follow_links(self, acquired: Iterable[Port] = ()) -> None:
        """Call it after the speaker has been configured. It takes over the `acquired` ports."""
        for port in acquired:
            self._adopt(port)
        links = self._links()
        for dev, port in list(self.ports.items()):
            if dev in links and links[dev].index == port.link.index:
                port.link = links[dev]
            else:
                self.ports.pop(dev).close()
        if links.keys() - self.ports.keys():
            self._opening.wake()
        self._greet()

    def wake(self) -> None:
        """There may be something to originate."""
        self._flooding.wake()

    def follow_adjacencies(self) -> None:
        """Call it after one has been ended from outside."""
        self._greet()

    def send(self, sent: Iterable[Sent]) -> None:
        for dev, pdu in sent:
            lan = isinstance(self._speaker.circuits.get(dev), Lan)
            if dev not in self.ports or not self.ports[dev].send(pdu, lan=lan):
                self._speaker.events["send_failure"] += 1

    def close(self) -> None:
        self._input.close()
        self._flooding.close()
        self._node.reconciler.release(self._opening)
        for timer in filter(None, (self._hello_timer, self._update_timer)):
            timer.cancel()
        for port in self.ports.values():
            port.close()

    def _links(self) -> dict[str, Link]:
        links = self._node.host.links
        return {dev: links[dev] for dev in self._speaker.circuits if dev in links}

    def _adopt(self, port: Port) -> None:
        if old := self.ports.get(port.link.name):
            old.close()
        self.ports[port.link.name] = port
        port.listen(self._on_pdus)

    def _open(self) -> Steps[None]:
        """For the interfaces that have appeared since the configuration was loaded."""
        failure = None
        for dev in self._links().keys() - self.ports.keys():
            link = None if dev in self.ports else self._links().get(dev)
            try:
                if link and (port := open_port(link)):
                    self._adopt(port)
                    self._speaker.circuits[dev].hurry()
                    self._greet()
            except (EldpError, OSError) as error:
                failure = error
            yield None
        if failure:
            raise failure

    def _on_pdus(self, dev: str, received: list[tuple[bytes, bytes]]) -> None:
        """Only a repeated hello overtakes: one that says something new keeps its place in line."""
        last = self._last_hellos.setdefault(dev, {})
        if len(last) > 4 * MAX_NEIGHBORS:
            last.clear()
        for pdu, mac in received:
            hello, inbox = pdus.hello_type(pdu), self._inboxes.get(dev)
            if hello and (not inbox or pdu == last.get((mac, hello))):
                self._speaker.receive(dev, pdu, time.monotonic(), mac)
                self._greet()
            elif inbox and inbox.octets >= _INBOX_OCTETS:
                self._speaker.reject(dev, "queue_full", time.monotonic())
            else:
                inbox = self._inboxes.setdefault(dev, _Inbox())
                inbox.pdus.append((pdu, mac))
                inbox.octets += len(pdu) + _OCTETS_BESIDE_A_PDU
                self._input.wake()
            if hello:
                last[mac, hello] = pdu

    def _take_in(self) -> Steps[None]:
        """The interfaces take turns."""
        while self._inboxes:
            for dev, inbox in list(self._inboxes.items()):
                pdu, mac = inbox.pdus.popleft()
                inbox.octets -= len(pdu) + _OCTETS_BESIDE_A_PDU
                if not inbox.pdus:
                    del self._inboxes[dev]
                yield from self._speaker.process(dev, pdu, time.monotonic(), mac)
                self._greet() if pdus.hello_type(pdu) else self._flooding.wake()
                yield None

    def _greet(self) -> None:
        speaker = self._speaker
        try:
            self.send(speaker.greet(time.monotonic()))
        finally:
            self._hello_timer = _rearmed(self._hello_timer, speaker.greeting_due, self._greet)
        self._report()
        self._flooding.wake()

    def _update(self) -> Steps[None]:
        speaker, now = self._speaker, time.monotonic()
        self.send(speaker.greet(now))  # a CSNP must not overtake the hello that it follows
        self._report()
        for sent in speaker.update(now):
            self.send([sent] if sent else ())
            yield None
        self._update_timer = _rearmed(self._update_timer, speaker.update_due, self.wake)
        self._hello_timer = _rearmed(self._hello_timer, speaker.greeting_due, self._greet)
        self._report()

    def _report(self) -> None:
        speaker = self._speaker
        if speaker.adjacencies_changed and not speaker.restarting:
            speaker.adjacencies_changed = False
            self._on_adjacencies()
        for database in speaker.databases.values():
            if database.changed:
                database.changed = False
                self._on_database()


def _rearmed(
    timer: asyncio.TimerHandle | None, due: float, call: Callable[[], None]
) -> asyncio.TimerHandle:
    if timer:
        timer.cancel()
    delay = min(max(due - time.monotonic(), 0.001), 3600)
    return asyncio.get_running_loop().call_later(delay, call)
