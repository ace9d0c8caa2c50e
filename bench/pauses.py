"""The daemon's longest stretch of CPU time without yielding, with a million prefixes."""

import socket
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path

from bench.figure import Figure
from bench.gauged import gauge
from bench.internet import ipv4_table
from eldp.lab import Lab, Router, wait_for

PREFIXES = 1_000_000
ROUTES = 2000
"""Kernel routes with gateways of their own, for which several maps have to grow."""


def _show_fecs(router: Router) -> None:
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(router.state_dir / "control.sock"))
        client.sendall(b'{"command": "show", "table": "fecs"}\n')
        rows = sum(part.count(b"}]}") for part in iter(lambda: client.recv(1 << 20), b""))
    assert rows > 0.99 * PREFIXES


def _scrape(router: Router) -> None:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with router.entered(), opener.open("http://127.0.0.1:9790/metrics") as reply:
        assert b"eldp_ready 1" in reply.read()


def _cpu(router: Router) -> float:
    assert router.daemon
    return int(Path(f"/proc/{router.daemon.pid}/schedstat").read_text().split()[0]) / 1e9


def _await_calm(router: Router) -> None:
    def calm() -> bool:
        before = _cpu(router)
        time.sleep(1)
        return _cpu(router) - before < 0.1

    wait_for(calm, "the daemon to finish", 600)


def measure() -> Iterator[Figure]:
    with Lab() as lab:
        router, peer = lab.router("large"), lab.host("peer")
        links = [lab.link(router, peer) for _ in range(2)]
        (router.folder / "prefixes").write_text("\n".join(map(str, ipv4_table(PREFIXES))))
        paths = [{"via": far.address, "labels": [16009, "EL"]} for _, far in links]
        dev = links[0][0].dev
        gauge(router)
        core = [near.dev for near, _ in links]
        router.start({"node": {"core": core}, "fec": [{"prefix_file": "prefixes", "paths": paths}]})

        def change_link() -> None:
            for change in ("down", "up", "mtu 1400"):
                router.ip(f"link set {dev} {change}")
                _await_calm(router)

        def grow() -> None:
            program = router.ip(f"link show {dev}")
            router.ip(
                *(
                    f"route add 2001:db8:{n:x}::/48 via fe80::{n % 200 + 1} dev {dev} "
                    for n in range(1, ROUTES)
                )
            )
            wait_for(lambda: router.ip(f"link show {dev}") != program, "a new program")

        events: dict[str, Callable[[], object]] = {
            "show fecs": lambda: _show_fecs(router),
            "a scrape": lambda: _scrape(router),
            "a link change": change_link,
            "a map growth": grow,
            "a reload": router.reload,
        }
        _await_calm(router)
        for name, event in events.items():
            router.request("longest")
            event()
            _await_calm(router)
            target = None if name == "a reload" else 50
            yield Figure(f"during {name}", 1000 * router.request("longest"), "ms", at_most=target)
