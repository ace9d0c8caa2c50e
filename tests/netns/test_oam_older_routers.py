"""Ping, trace and BFD's bootstrap along an LSP whose routers have RFC 8029, but not RFC 8012."""

import contextlib
import socket
import threading
from dataclasses import replace
from ipaddress import IPv4Address

from eldp.lab import wait_for
from eldp.model.packet import ETH_MPLS, Frame
from eldp.oam.answer import reply_to
from eldp.oam.datagram import Datagram
from eldp.oam.echo.fec import EntropyFec
from eldp.oam.echo.mapping import DownstreamLabel, Interface, Mapping
from eldp.oam.echo.message import PORT, Code, Echo
from eldp.oam.echo.multipath import Form, Multipath
from tests.support.metrics import metric
from tests.support.oam import PATIENT

FAR_END = "198.19.0.9"
LINKS = IPv4Address("198.18.7.0"), IPv4Address("198.18.7.1")


def answer(request, ttl):
    """A transit router that sends even ELs down one link and odd ones down another; an egress."""
    offer = request.mappings[0].multipath if request.mappings else Multipath()
    if any(isinstance(fec, EntropyFec) for fec in request.fecs):
        return reply_to(request, Code.NOT_UNDERSTOOD)
    if offer.form is Form.BOTH:
        return reply_to(request, Code.MALFORMED)
    if ttl > 1:
        return reply_to(request, Code.EGRESS, 1)
    mappings = tuple(
        Mapping(
            Interface(link, link),
            labels=(DownstreamLabel(200),),
            multipath=replace(offer, labels=tuple(el for el in offer.labels if el % 2 == parity)),
        )
        for parity, link in enumerate(LINKS)
    )
    return replace(reply_to(request, Code.SWITCHED, 1), mappings=mappings)


@contextlib.contextmanager
def older_routers(end):
    """Yields the requests that were understood. Each reply follows a damaged copy of itself."""
    raw, udp = end.node.socket(socket.AF_PACKET, socket.SOCK_RAW), end.node.socket()
    raw.bind((end.dev, ETH_MPLS))
    raw.settimeout(0.1)
    udp.bind((str(end.address), PORT))
    done, understood = threading.Event(), []

    def serve():
        while not done.is_set():
            with contextlib.suppress(TimeoutError):
                frame = Frame.decode(raw.recv(9000))
                came = Datagram.of(frame.ip)
                reply = answer(request := Echo.decode(came.payload, 4), frame.stack[0].ttl)
                understood.extend([request] * (reply.code == Code.EGRESS))
                for payload in (reply.encode(4) + b"\0\1\0\x40", reply.encode(4)):
                    udp.sendto(payload, (str(came.source), came.source_port))

    (thread := threading.Thread(target=serve)).start()
    try:
        yield understood
    finally:
        done.set()
        thread.join()


def test_rfc8012_7_an_lsp_through_routers_without_it_is_found_sound(lab):
    router = lab.router("ingress")
    near, far = lab.link(router, lab.host("others"))
    settings = {
        "node": {"router_id": near.address, "core": near.dev},
        "fec": [{"prefix": FAR_END, "paths": [{"via": far.address, "labels": [100, "EL"]}]}],
    }
    with older_routers(far) as understood:
        router.start(settings)
        assert router.request("ping", prefix=FAR_END, timeout=PATIENT)["ok"]
        assert metric(router, "eldp_echo_replies_malformed_total") == 2
        paths = router.request("trace", prefix=FAR_END, timeout=PATIENT)["paths"]
        found = [(p["hops"][1], p["entropy_label"] % 2, p["ok"], p["pinned"]) for p in paths]
        assert found == [(str(link), parity, True, True) for parity, link in enumerate(LINKS)]
        router.reload(settings | {"bfd": {"lsp": [{"prefix": FAR_END}]}})
        wait_for(lambda: any(request.discriminator for request in understood), "BFD's bootstrap")
