"""Keeps the shaped interfaces' queues in place, and reports each slice's load."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import NamedTuple

from prometheus_client.metrics_core import Metric

from eldp.config.load import Config
from eldp.errors import ConfigError, EldpError
from eldp.kernel import htb
from eldp.kernel.netlink import refusal
from eldp.kernel.watch import read_links
from eldp.model.host import HostChange, Link
from eldp.model.slices import Slicing
from eldp.router.claims import Claims
from eldp.router.core import Core
from eldp.router.metrics import counter
from eldp.router.restraint import Restraint, giving_way
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.router.settings import slicing_of
from eldp.state import State
from eldp.steps import Steps, finish, pieces

log = logging.getLogger(__name__)

_CLAIMS = "shaped"
_COUNTS = {
    "packets": "Packets that a slice was given to send.",
    "bytes": "Bytes that a slice was given to send.",
    "drops": "Packets that a slice's policer or queues dropped.",
    "without_el": "Packets of a slice that left with no EL, and so with no slice ID.",
}


class _Shaped(NamedTuple):
    link: Link
    slicing: Slicing
    tree: htb.Tree
    """What the kernel made of it."""

    def fits(self, link: Link) -> bool:
        return (link.index, link.mtu) == (self.link.index, self.link.mtu)


class Slices(Service[Core]):
    """Always runs, since slicing may have been taken out of the file while no daemon did."""

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._slicing = Slicing()
        self._claims = Claims(node.state, _CLAIMS, str)
        self._shaped: dict[str, _Shaped] = {}
        self._restraint: Restraint[str] = Restraint()
        self._job: Job | None = None

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        for name in sorted(slicing_of(config).shaped):
            if (link := self.node.host.links.get(name)) is None:
                if name.rpartition(".")[0] in self.node.host.links:
                    raise ConfigError(f"{config.file}: {name} is no device; shape its parent")
            elif not (await self.node.scheduler.run(Priority.KERNEL, _free_tree(link))).root:
                try:
                    htb.check_kernel(link)
                except OSError as error:
                    raise refusal(f"shape {name}", error) from None

    async def configure(self, config: Config) -> None:
        if self._slicing != slicing_of(config):
            self._slicing = slicing_of(config)
        self._restraint.forgive()
        self._job = self._job or self.node.reconciler.keep(
            "the slices' qdiscs", Priority.KERNEL, self._mend, self._audit
        )
        self.node.on_host.connect(self._follow_host)
        self._job.wake()
        await self._job.done()

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_host.disconnect(self._follow_host)
        if self._job:
            self.node.reconciler.release(self._job)

    @classmethod
    def clean_up(cls, state: State) -> None:
        links = read_links().links
        for name in links.keys() & set(state.load(_CLAIMS, [])):
            with suppress(OSError):
                finish(htb.unshape(links[name]))

    def _follow_host(self, change: HostChange) -> None:
        if change.links and self._job:
            self._job.wake()

    def _mend(self) -> Steps[None]:
        yield from self._claims.load()
        slicing, failure = self._slicing, None
        for name in slicing.shaped:
            self._claims.add(name)
        yield from self._claims.try_to_save()
        for name in self._claims:
            try:
                yield from self._shape(name, slicing)
            except OSError as error:
                failure = refusal(f"shape {name}", error)
            except EldpError as error:
                failure = error
        yield from self._claims.save()
        if failure:
            raise failure

    def _shape(self, name: str, slicing: Slicing) -> Steps[None]:
        link, old = self.node.host.links.get(name), self._shaped.get(name)
        if self._restraint.holds(name) or (
            old and link and old.slicing is slicing and old.fits(link)
        ):
            return
        self._shaped.pop(name, None)
        if name not in slicing.shaped:
            if link:
                yield from htb.unshape(link)
            self._claims.discard(name)
        elif link:
            yield from htb.shape(link, slicing, (yield from _free_tree(link)))
            self._shaped[name] = _Shaped(link, slicing, (yield from htb.read_tree(link)))

    def _audit(self) -> Steps[None]:
        if self._restraint.tick() and self._job:
            self._job.wake()
        for name, shaped in list(self._shaped.items()):
            tree = yield from htb.read_tree(shaped.link)
            if tree != shaped.tree and self._shaped.get(name) is shaped and self._job:
                self._restraint.note(name)
                if not self._restraint.holds(name):
                    log.warning("the qdiscs of %s were changed; putting them back", name)
                del self._shaped[name]
                self._job.wake()

    def rows(self, table: str) -> Iterable[Row | None]:
        if table == "notices":
            effect = "its slices' rates may not hold"
            return [
                giving_way(dev, "its qdiscs", effect).row() for dev in self._restraint.given_way()
            ]
        return self._loads() if table == "slices" else ()

    def metrics(self) -> Iterator[Metric | None]:
        if not self._slicing.spi_bit:
            return
        labels = ["slice", "name", "dev"]
        samples: dict[str, dict[tuple[str, ...], int]] = {field: {} for field in _COUNTS}
        for row in self._loads():
            if row:
                number = "unknown" if row["slice"] is None else str(row["slice"])
                for field in _COUNTS:
                    samples[field][number, row["name"], row["dev"]] = row[field]
            yield None
        for field, text in _COUNTS.items():
            yield counter(f"slice_{field}", text, labels, samples[field])

    def _loads(self) -> Iterator[Row | None]:
        slices = {one.id: one for one in self._slicing.slices}
        dropped: dict[str, dict[int, int]] = {}
        for name in self._slicing.shaped:
            link = self.node.host.links.get(name)
            for piece in pieces(htb.queue_drops(link) if link else ()):
                dropped.setdefault(name, {}).update(piece)
                yield None
        for (dev, slice_id), load in self.node.dataplane.slice_counters.loads().items():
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


def _free_tree(link: Link) -> Steps[htb.Tree]:
    """Raises if it is someone else's."""
    tree = yield from htb.read_tree(link)
    if (root := tree.root) not in (0, htb.HANDLE):
        name, kind = link.name, tree.qdiscs[root].kind
        raise EldpError(
            f"{name} has someone else's root qdisc ({kind} {root >> 16:x}:), which eldp "
            f"does not replace; remove it with `tc qdisc del dev {name} root`"
        )
    return tree
