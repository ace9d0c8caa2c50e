"""The core's part in the first half of a start or a reload: all that may be refused."""

import logging
import secrets
from contextlib import ExitStack, closing
from functools import partial

from eldp.config.load import Config
from eldp.datapath import room
from eldp.datapath.dataplane import XDP, Dataplane, compile_dataplane
from eldp.datapath.ports import slots_for
from eldp.datapath.previous import PreviousDataplane
from eldp.errors import EldpError
from eldp.kernel.devices import RedirectTargets
from eldp.model.host import Host
from eldp.rib.rib import Rib
from eldp.router import interfaces
from eldp.router.attachments import Wanted
from eldp.router.forwarder import Forwarder
from eldp.router.settings import first_signalled_label, replicates, settings_for, static_routes
from eldp.state import State
from eldp.steps import Steps, blocking

log = logging.getLogger(__name__)


class Acquisition:
    def __init__(self, config: Config, state: State, rib: Rib, forwarder: Forwarder) -> None:
        self._config, self._state, self._rib, self._forwarder = config, state, rib, forwarder
        self._needs: dict[str, int] = {}
        self._swaps = False

    def check(self, host: Host, running: Config | None, *, starting: bool) -> Steps[None]:
        """What can be known without taking anything."""
        config, forwarder = self._config, self._forwarder
        yield from interfaces.check_against_host(config, host, running)
        yield from room.check_limits(static_routes(config), prefixes=not starting)
        devices = self._devices()
        slots_for({device.index for device in devices})
        for ifindex in (yield from blocking(_without_xdp)) if "native" in devices.values() else ():
            if (link := host.link_at(ifindex)) and devices.get(link) == "native":
                raise EldpError(
                    f"{link.name}: cannot attach the XDP program: its driver has no native XDP; "
                    'set node.xdp = "auto"'
                )
        yield from forwarder.attachments.check(devices)

    def prepare(self, undo: ExitStack) -> Steps[Dataplane | None]:
        """Makes a new data plane, if it takes one. Routes go on changing meanwhile."""
        forwarder = self._forwarder
        if not forwarder.live:
            return (yield from self._first())
        current = forwarder.dataplane
        self._needs = yield from room.needs_for(current, self._rib, static_routes(self._config))
        ports = slots_for({device.index for device in self._devices()})
        self._needs |= current.store.lacking(ports, "ports")
        if not forwarder.rebuilding and self._is_served_by(current):
            return None
        successor = yield from self._make(current.seed)
        undo.callback(successor.close)
        sizes = {name: len(current.store.table(name)) for name in _growing(current)}
        yield from successor.grow(sizes | self._needs)
        yield from successor.load(XDP)
        self._needs, self._swaps = {}, True
        return successor

    def take(self, undo: ExitStack) -> Steps[None]:
        """An errand for the forwarder: room in the live maps, and the devices."""
        forwarder = self._forwarder
        if self._needs or self._swaps:  # with no needs, this shows that each driver takes a swap
            yield from forwarder.make_room(self._needs)
        yield from forwarder.attachments.acquire(self._devices(), undo)

    def _devices(self) -> Wanted:
        config = self._config
        assigned = interfaces.assignments(config)
        return self._forwarder.ports.devices(assigned, config.node.xdp, replicates(config))

    def _is_served_by(self, dataplane: Dataplane) -> bool:
        node = self._config.node
        return (
            settings_for(self._config) == dataplane.settings
            and node.seed in (None, dataplane.seed)
            and node.exception_rate == dataplane.punt_rate
        )

    def _first(self) -> Steps[Dataplane]:
        forwarder, seed = self._forwarder, self._state.load("seed", secrets.randbits(64))
        if manifest := forwarder.attachments.find():
            previous = PreviousDataplane(manifest)
            seed = previous.seed
            if previous.watches:
                forwarder.watches = previous.watches
            try:
                yield from previous.read()
                forwarder.previous = previous
            except (LookupError, ValueError):
                log.warning("the maps in use are damaged; building them afresh")
        first = yield from self._make(seed)
        size = first_signalled_label(self._config) + 1  # or that label would wait for the verifier
        if needs := first.store.lacking(size, "labels", "learnt_labels"):
            yield from first.grow(needs)
        return first

    def _make(self, seed: int) -> Steps[Dataplane]:
        forwarder, node, settings = self._forwarder, self._config.node, settings_for(self._config)
        compiled = yield from blocking(partial(compile_dataplane, settings, self._state.cache))
        make = partial(
            Dataplane,
            compiled,
            settings,
            seed=seed if node.seed is None else node.seed,
            punt_rate=node.exception_rate,
            state_dir=self._state.name,
            locate=forwarder.next_hops.locate,
            watches=getattr(forwarder, "watches", None),
        )
        dataplane = yield from blocking(make)
        forwarder.watches = dataplane.store.array("watches")
        return dataplane


def _without_xdp() -> set[int]:
    with closing(RedirectTargets()) as targets:
        return targets.without_xdp()


def _growing(dataplane: Dataplane) -> list[str]:
    return ["labels", "learnt_labels", *(n for pool in dataplane.store.pools for n in pool.maps)]
