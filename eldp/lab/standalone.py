"""The real program and maps, attached to nothing: frames go in by BPF_PROG_TEST_RUN."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from eldp.config.load import parse_config
from eldp.datapath.dataplane import Dataplane, Loads, compile_dataplane
from eldp.lab.router import plain_values
from eldp.model.forwarding import L2Rewrite, Port, Role
from eldp.model.host import Host
from eldp.model.packet import Frame
from eldp.model.policy import Selector
from eldp.model.route import NextHop, Source
from eldp.rib.rib import Rib, Update
from eldp.router.interfaces import assignments
from eldp.router.mirror import BUILT_IN
from eldp.router.settings import settings_for, slicing_of, static_routes
from eldp.steps import finish

MAC = bytes.fromhex("020000000001")
"""The router's own, on every interface."""

_LOOPBACK = 1  # where a test run says that the frame arrived
_VERDICTS = {1: "drop", 2: "kernel", 4: "forward"}


def mac_of(hop: NextHop) -> bytes:
    return b"\x02\x01" + zlib.crc32(f"{hop.dev} {hop.via}".encode()).to_bytes(4)


class Result(NamedTuple):
    verdict: str
    data: bytes

    @property
    def frame(self) -> Frame:
        return Frame.decode(self.data)


class Standalone:
    """Takes a configuration whose paths all name their `dev`. Every next hop is resolved."""

    def __init__(self, settings: dict[str, Any], cache: Path | None = None) -> None:
        self.config = config = parse_config(plain_values(settings), Path("standalone.toml"))
        self.rib = Rib(Host())
        self.rib.set_msd(config.node.msd)
        self._rewrites: dict[str, dict[str, Any]] = {}
        constants = settings_for(config)
        self.compiled = compile_dataplane(constants, cache)
        self.dataplane = Dataplane(
            self.compiled,
            constants,
            seed=config.node.seed or 0,
            punt_rate=config.node.exception_rate,
            state_dir="",
            locate=self._locate,
        )
        finish(self.dataplane.set_slices(slicing_of(config)))
        self.announce(Source.CONNECTED, Update(BUILT_IN))
        self.announce(Source.STATIC, static_routes(config))
        self.dataplane.store.live = True

    def announce(self, source: Source, update: Update) -> None:
        self.rib.update(source, update)
        self.reconcile()

    def announce_all(self, source: Source, update: Update) -> None:
        for piece in self.rib.replacement(source, update):
            self.rib.update(source, piece)
        self.reconcile()

    def reconcile(self) -> None:
        """What fails stays dirty, and is tried again by the next call."""
        dataplane, dataplane.growth_error = self.dataplane, None
        finish(dataplane.fib.apply(self.rib, finish(self.rib.settle())))
        finish(dataplane.fib.retry(self.rib))

    def reload(self, settings: dict[str, Any]) -> None:
        """Applies other routes."""
        self.config = parse_config(plain_values(settings), self.config.file)
        finish(self.dataplane.set_slices(slicing_of(self.config)))
        self.announce_all(Source.STATIC, static_routes(self.config))

    def loads(self) -> Loads:
        return finish(self.dataplane.loads())

    def set_rewrite(self, dev: str, **changes: Any) -> None:
        """Changes the `L2Rewrite` of each next hop on `dev`, such as its `carrier` or `mtu`."""
        self._rewrites.setdefault(dev, {}).update(changes)
        for hop in [hop for hop in self.dataplane.adjacencies.rewrites if hop.dev == dev]:
            self.dataplane.groups.refresh(hop)
        finish(self.dataplane.groups.tend())

    def receive_on(self, name: str, vlan: int = 0, selectors: Sequence[Selector] = ()) -> None:
        """Frames come in on this interface of the configuration, or on "host", from now on."""
        port = Port(name, Role.HOST, _LOOPBACK, MAC, vlan)
        if name != "host":
            port = assignments(self.config)[name].applied_to(port, slicing_of(self.config))
        finish(self.dataplane.set_ports([port], selectors))

    def run(self, frame: Frame | bytes) -> Result:
        data = frame if isinstance(frame, bytes) else frame.encode()
        verdict, out, _ = self.dataplane.program.run(data)
        return Result(_VERDICTS[verdict], out)

    def _locate(self, hop: NextHop) -> L2Rewrite:
        rewrite = L2Rewrite(
            2 + zlib.crc32(hop.dev.encode()) % 1000, 0, MAC, mac_of(hop), 1500, True
        )
        customer = self.config.routes.customers.get(hop.dev)
        edge, circuit = hop.dev in self.config.node.edge, bool(customer and customer.circuit)
        return replace(rewrite, edge=edge, circuit=circuit, **self._rewrites.get(hop.dev, {}))
