"""BGP takes in labelled routes, each with a label of its own, and follows the LSP below them."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

from bench.bgp_lsp import eldp_intake, frr_intake
from bench.figure import Figure, ratios
from bench.internet import ipv4_table
from eldp.control import Unreachable
from eldp.lab import End, Lab, Router, wait_for
from eldp.signalling.bgp.attributes import Attributes, Characteristics
from eldp.signalling.bgp.messages import PORT, Family, Kind, Open, frame, take_message
from eldp.signalling.bgp.nlri import Dialect, Key, Labels
from eldp.signalling.bgp.update import Announcement, encode_end_of_rib

ROUTES = 100_000
OVER_AN_LSP = 60_000
ROUNDS, CHANGES = 3, 7
KEEPALIVE = 2
_ASN = 65001
_FAMILY = Family.IPV4_LABELED


class Intake(NamedTuple):
    seconds: float
    keepalive_delay: float
    """The most by which one of the daemon's keepalives was late."""
    scrape: float
    """The slowest answer of /metrics."""


def measure() -> Iterator[Figure]:
    quarter, whole = take_in(ROUTES // 4), take_in(ROUTES)
    yield Figure("100,000 routes, from the first UPDATE to the maps", whole.seconds, "s")
    yield Figure("time a route, 100,000 / 25,000", whole.seconds / quarter.seconds / 4, at_most=1.5)
    yield Figure("latest keepalive", whole.keepalive_delay, "s", at_most=1)
    yield Figure("slowest scrape of the metrics", whole.scrape, "s", at_most=2)
    yield from over_an_lsp(OVER_AN_LSP, ROUNDS)


def over_an_lsp(count: int, rounds: int) -> Iterator[Figure]:
    ours, frr, many, few = list[float](), list[float](), list[float](), list[float]()
    for _ in range(rounds):
        intake, delays = eldp_intake(count, CHANGES)
        ours.append(intake)
        many += delays
        few += eldp_intake(count // 100, CHANGES)[1]
        frr.append(frr_intake(count))
    name = f"{count:,} routes over an LSP"
    yield Figure.median(f"{name}, up to forwarding", ours, "s")
    yield Figure.median("FRR's bgpd and zebra, up to zebra's data plane", frr, "s")
    yield Figure.median("eldp / FRR", ratios(ours, frr), "x", at_most=3)
    yield Figure.median(
        "a new label for that LSP, until packets carry it", [1e3 * s for s in many], "ms"
    )
    yield Figure.median(f"against under {count // 100:,} routes", ratios(many, few), "x", at_most=3)


def take_in(count: int, aftermath: float = 5) -> Intake:
    """Watches for `aftermath` seconds more, while the daemon saves and steers what it has learnt.

    The prefixes are only ever looked up: nothing is sent to them.
    """
    with Lab() as lab:
        router = lab.router("router")
        near, far = lab.link(router, lab.host("neighbour"))
        bgp = {"asn": _ASN, "neighbors": [{"address": far.address, "asn": _ASN}]}
        router.start({"node": {"router_id": near.address, "core": near.dev}, "bgp": bgp})
        table, done = _updates(count, far), threading.Event()
        with ThreadPoolExecutor(3) as pool, far.node.socket(kind=socket.SOCK_STREAM) as tcp:
            tcp.settimeout(120)
            tcp.connect((str(near.address), PORT))
            hello = Open(_ASN, 3 * KEEPALIVE, far.address, frozenset({_FAMILY})).encode()
            started = time.monotonic()
            pool.submit(_speak, tcp, hello + frame(Kind.KEEPALIVE) + table, done)
            keepalives = pool.submit(_keepalives, tcp, done)
            scrapes = pool.submit(_repeat, lambda: _scrape(router), done)
            try:
                wait_for(lambda: _installed(router) == count, "all the routes", 120)
                seconds = time.monotonic() - started
                time.sleep(aftermath)
            finally:
                done.set()
            gaps = (later - earlier for earlier, later in pairwise(keepalives.result()))
            return Intake(seconds, max(max(gaps) - KEEPALIVE, 0), max(scrapes.result()))


def _installed(router: Router) -> int | None:
    try:
        return int(router.show("status")["fecs"])
    except Unreachable:  # too busy to answer, which the other figures show
        return None


def _updates(count: int, end: End) -> bytes:
    routes: dict[Key, Labels] = {p: (label,) for label, p in enumerate(ipv4_table(count), 16)}
    claim = Characteristics.with_elc(_FAMILY, end.address)
    attributes = Attributes(local_pref=100, characteristics=claim)
    messages = Announcement(_FAMILY, end.address, attributes, routes).encode(Dialect())
    return b"".join(messages) + encode_end_of_rib(_FAMILY)


def _speak(tcp: socket.socket, opening: bytes, done: threading.Event) -> None:
    tcp.sendall(opening)
    _repeat(lambda: tcp.sendall(frame(Kind.KEEPALIVE)), done)


def _keepalives(tcp: socket.socket, done: threading.Event) -> list[float]:
    """When each came, up to the first after `done`."""
    buffer, times = bytearray(), list[float]()
    while len(times) < 2 or not done.is_set():
        if not (data := tcp.recv(4096)):
            raise ConnectionError("the daemon ended the session")
        buffer += data
        while message := take_message(buffer):
            if message[0] is Kind.KEEPALIVE:
                times.append(time.monotonic())
    return times


def _repeat(work: Callable[[], object], done: threading.Event) -> list[float]:
    """With a second's rest in between. Returns how long it took each time."""
    durations = list[float]()
    while not (durations and done.wait(1)):
        started = time.monotonic()
        work()
        durations.append(time.monotonic() - started)
    return durations


def _scrape(router: Router) -> None:
    with router.socket(kind=socket.SOCK_STREAM) as client:
        client.settimeout(120)
        client.connect(("127.0.0.1", 9790))
        client.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        with client.makefile("rb") as answer:
            if b"eldp_bgp_routes_received" not in answer.read():
                raise ConnectionError("the metrics are incomplete")
