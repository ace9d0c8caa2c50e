"""Keeps the shaped interfaces' queues in place, and reports each slice's load."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.errors import ConfigError, EldpError
from eldp.kernel import htb
from eldp.kernel.netlink import Netlink, refusal
from eldp.kernel.watch import read_links
from eldp.model.host import HostChange, Link
from eldp.model.slices import Slicing
from eldp.router.core import Core
from eldp.router.metrics import counter
from eldp.router.service import Row, Service
from eldp.router.settings import slicing_of
from eldp.state import State

log = logging.getLogger(__name__)

_COUNTS = {
    "packets": "Packets that a slice was given to send.",
    "bytes": "Bytes that a slice was given to send.",
    "drops": "Packets that a slice's policer or queues dropped.",
    "without_el": "Packets of a slice that left with no EL, and so with no slice ID.",
}


class Slices(Service[Core]):
    """Always runs, since slicing may have been taken out of the file while no daemon did."""

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._slicing = Slicing()
        self._shaped: dict[str, Link | None] = dict.fromkeys(node.state.load("shaped", []))

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        for name in sorted(slicing_of(config).shaped):
            if (link := self.node.host.links.get(name)) is None:
                if name.rpartition(".")[0] in self.node.host.links:
                    raise ConfigError(f"{config.file}: {name} is no device; shape its parent")
                continue
            with Netlink() as netlink:
                handle, kind = htb.root_qdisc(netlink, link)
            if handle not in (0, htb.HANDLE):
                raise EldpError(
                    f"{name} has someone else's root qdisc ({kind} {handle >> 16:x}:), which eldp "
                    f"does not replace; remove it with `tc qdisc del dev {name} root`"
                )

    async def configure(self, config: Config) -> None:
        changed, self._slicing = self._slicing != slicing_of(config), slicing_of(config)
        self.node.on_host.connect(self._follow_host)
        self._shape(again=changed)

    @classmethod
    def clean_up(cls, state: State) -> None:
        links = read_links().links
        for name in links.keys() & set(state.load("shaped", [])):
            htb.unshape(links[name])

    def _follow_host(self, change: HostChange) -> None:
        try:
            if change.links:
                self._shape()
        except EldpError as error:
            log.error("%s", error)

    def _shape(self, again: bool = False) -> None:
        links, wanted = self.node.host.links, self._slicing.shaped
        if wanted != self._shaped.keys():
            for name in (self._shaped.keys() - wanted) & links.keys():
                htb.unshape(links[name])
            self._shaped = {name: self._shaped.get(name) for name in wanted}
            self.node.state.save("shaped", sorted(wanted))
        for name in wanted & links.keys():
            old, link = self._shaped[name], links[name]
            if again or not old or (old.index, old.mtu) != (link.index, link.mtu):
                try:
                    htb.shape(link, self._slicing)
                except OSError as error:
                    raise refusal(f"shape {name}", error) from None
                self._shaped[name] = link

    def rows(self, table: str) -> Iterable[Row]:
        return self._loads() if table == "slices" else ()

    def metrics(self) -> Iterator[Metric]:
        rows = list(self._loads())
        for field, text in _COUNTS.items() if self._slicing.spi_bit else ():
            samples = {
                (str(r["slice"] if r["slice"] is not None else "unknown"), r["name"], r["dev"]): r[
                    field
                ]
                for r in rows
            }
            yield counter(f"slice_{field}", text, ["slice", "name", "dev"], samples)

    def _loads(self) -> Iterator[Row]:
        slices = {one.id: one for one in self._slicing.slices}
        dropped = {name: htb.queue_drops(link) for name, link in self._shaped.items() if link}
        for (dev, slice_id), load in self.node.dataplane.lanes.loads().items():
            one = None if slice_id is None else slices.get(slice_id)
            leaves = range(one.first_leaf, one.first_leaf + 8) if one and dev in one.rate else ()
            if any(load) or (one and dev in self.node.config.node.core) or leaves:
                yield {
                    "slice": slice_id,
                    "name": one.name if one else "unknown",
                    "dev": dev,
                    "packets": load.packets,
                    "bytes": load.bytes,
                    "drops": load.policed + sum(dropped.get(dev, {}).get(n, 0) for n in leaves),
                    "without_el": load.without_el,
                    **{
                        key: one and getattr(one, key).get(dev)
                        for key in ("rate", "ceil", "police")
                    },
                }
