"""Sends and receives the hellos of `Discovery`."""

import socket
import time
from ipaddress import IPv4Address

from eldp.router.api import Node
from eldp.signalling.ldp import codec, sockets
from eldp.signalling.ldp.discovery import Channel, Discovery, Unacceptable
from eldp.signalling.ldp.messages import PORT, Hello, LdpId
from eldp.signalling.ldp.session import Counts
from eldp.signalling.ldp.tlvs import LdpError
from eldp.signalling.link_sockets import LinkSockets, unwatch, watch


class Hellos:
    def __init__(self, discovery: Discovery, node: Node, counts: Counts) -> None:
        self._discovery, self._counts = discovery, counts
        self._links = LinkSockets(node, "LDP", sockets.link_socket, self._receive)
        self._targeted: socket.socket | None = None

    @property
    def links_up(self) -> set[str]:
        return set(self._links.open)

    def configure(self) -> None:
        self.follow_links()
        self._discovery.expire(time.monotonic(), self.links_up)

    def listen(self) -> None:
        """For targeted hellos. May raise an OSError."""
        config = self._discovery.config
        if not config.uses_targeted:
            self._close_targeted()
        elif not self._targeted:
            self._targeted = watch(sockets.targeted_socket(config), self._receive, "")

    def follow_links(self) -> None:
        self._links.follow(self._discovery.config.interfaces)

    def close(self) -> None:
        self._links.close()
        self._close_targeted()

    def tick(self, now: float) -> None:
        discovery, links_up = self._discovery, self.links_up
        local = LdpId(discovery.config.router_id)
        discovery.expire(now, links_up)
        for channel, hello in discovery.due(now, links_up):
            pdu = codec.encode_pdus(local, [codec.encode_message(hello, 0)])
            if isinstance(channel, str):
                self._send(self._links.open[channel], pdu, channel)
            elif self._targeted:
                self._send(self._targeted, pdu, channel)

    def _send(self, sender: socket.socket, pdu: bytes, channel: Channel) -> None:
        to = sockets.ALL_ROUTERS if isinstance(channel, str) else channel
        try:
            sender.sendto(pdu, (str(to), PORT))
            self._counts.messages["out", "hello"] += 1
        except OSError:  # no route yet
            self._discovery.hurry(channel)

    def _receive(self, data: bytes, source: IPv4Address, dev: str) -> None:
        try:
            peer, messages = codec.decode_pdu(data)
            if hello := next((each for each in messages if isinstance(each, Hello)), None):
                self._counts.messages["in", "hello"] += 1
                self._discovery.hear(peer, hello, source, dev or None, time.monotonic())
        except LdpError:  # discarded in silence: RFC 5036 section 3.5.1.2.1
            self._counts.errors["hello_malformed"] += 1
        except Unacceptable as refusal:
            self._counts.errors[str(refusal)] += 1

    def _close_targeted(self) -> None:
        if self._targeted:
            unwatch(self._targeted)
        self._targeted = None
