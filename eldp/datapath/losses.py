"""Runs bpf/losses.c, which sees what the kernel loses after the program has returned."""

import errno
import socket
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from eldp.datapath import kernel_structs
from eldp.datapath.compiler import SOURCES, compile_file
from eldp.datapath.libbpf import Descriptor, call
from eldp.datapath.linker import link
from eldp.datapath.maps import Map

DEVICE_EVENTS = ("xdp_redirect_err", "xdp_devmap_xmit", "xdp_exception")
CPUMAP_EVENTS = ("xdp_cpumap_enqueue", "xdp_cpumap_kthread")

_RAW_TRACEPOINT, _SO_NETNS_COOKIE = 17, 71
_VERDICTS = {
    0: "DROP_TX_FULL",
    errno.ENOSPC: "DROP_TX_FULL",
    errno.EINVAL: "DROP_TX_DOWN",  # there is no such device any more
    errno.ENETDOWN: "DROP_TX_DOWN",
    errno.EMSGSIZE: "DROP_TX_TOO_BIG",
    errno.ENXIO: "DROP_TX_UNSUPPORTED",
    errno.EOPNOTSUPP: "DROP_TX_UNSUPPORTED",
}


class Loss(NamedTuple):
    in_cpumap: bool
    source: int
    """The interface that the frames arrived on, or the id of the cpumap."""
    target: int
    """The interface that they were for, or 0."""
    error: int

    @property
    def verdict(self) -> str:
        if self.in_cpumap:
            return "DROP_SEND_FAILED" if self.error else "DROP_SPREAD_FULL"
        return _VERDICTS.get(self.error, "DROP_SEND_FAILED")


class LossTracer:
    """For the network namespace that it is made in. It stops with its last reference."""

    def __init__(self, cache: Path | None = None) -> None:
        """Slow: use a thread."""
        fields = kernel_structs.offsets("net_device.ifindex", "net_device.nd_net", "net.net_cookie")
        self._compiled = compile_file(SOURCES / "losses.c", {}, cache)
        self._maps = {name: Map(spec) for name, spec in self._compiled.maps.items()}
        self._links: dict[str, Descriptor] = {}
        self._taken: dict[bytes, int] = {}
        hosts, places = self._maps["hosts"], ("ifindex_at", "net_at", "cookie_at")
        host = dict(zip(places, fields, strict=True))
        hosts.put(bytes(4), hosts.layout.pack(**host, cookie=_namespace_cookie()))

    def trace(self, events: tuple[str, ...]) -> None:
        for event in set(events) - self._links.keys():
            name = event.replace("xdp", "eldp")[:15]
            program = link(self._compiled, event, self._maps, {}, kind=_RAW_TRACEPOINT, name=name)
            opened = call("bpf_raw_tracepoint_open", event.encode(), program.fd)
            self._links[event] = Descriptor(opened)

    def take(self, is_wanted: Callable[[Loss], bool]) -> Iterator[tuple[Loss, int]]:
        """With the frames since the last call. What is not wanted is forgotten."""
        table, cpumap = self._maps["losses"], self._compiled.enums["stage"]["STAGE_CPUMAP"]
        unwanted = []
        for key, value in table.items():
            row, total = table.spec.key.unpack(key), int.from_bytes(value, sys.byteorder)
            loss = Loss(row["stage"] == cpumap, row["from"], row["to"], row["error"])
            if is_wanted(loss):
                before, self._taken[key] = self._taken.get(key, 0), total
                yield loss, total - before
            else:
                unwanted.append(key)
        for key in unwanted:
            table.delete(key)
            self._taken.pop(key, None)


def _namespace_cookie() -> int:
    with socket.socket(socket.AF_UNIX) as any_socket:
        cookie = any_socket.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8)
    return int.from_bytes(cookie, sys.byteorder)
