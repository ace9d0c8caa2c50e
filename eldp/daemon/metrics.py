"""The core's Prometheus metrics, and the server that exports them with the services' own."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AsyncExitStack
from typing import Any
from wsgiref.simple_server import WSGIServer

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.metrics_core import Metric

from eldp import __version__
from eldp.daemon import views
from eldp.datapath.paths import Load
from eldp.errors import EldpError
from eldp.model.forwarding import Use
from eldp.model.labels import format_stack, shown
from eldp.router.core import Core
from eldp.router.metrics import counter, gauge
from eldp.router.scheduler import Priority, Scheduler
from eldp.steps import gather, pausing

Endpoint = tuple[str, int]


def core_metrics(node: Core) -> Iterator[Metric | None]:
    yield gauge("info", "The running version.", ["version"], {(__version__,): 1})
    yield from _path_metrics(node)
    for kind, name, text in (
        ("DROP", "drops", "Packets dropped."),
        ("PUNT", "punts", "Packets handed to the daemon."),
    ):
        counts = node.dataplane.verdicts(kind)
        yield counter(name, text, ["reason"], {(reason,): n for reason, n in counts.items()})
    rows = yield from pausing(gather(views.interfaces(node)))
    up = {(row["name"],): row["up"] for row in rows}
    yield gauge("interface_up", "Whether the interface has carrier.", ["dev"], up)
    native = {(row["name"],): row["mode"] == "native" for row in rows}
    yield gauge("interface_native", "Whether the program runs in native XDP.", ["dev"], native)
    routes = {
        (name, source.value): len(offers)
        for name, table in (("fecs", node.rib.fecs), ("labels", node.rib.labels))
        for source, offers in table.offers.items()
    }
    yield gauge("routes", "Routes offered.", ["table", "source"], routes)
    used = {(slots.what,): slots.used / slots.capacity for slots in node.dataplane.tables()}
    yield gauge("table_usage_ratio", "The share of its limit that a table uses.", ["table"], used)
    overruns = {(): node.watcher.overruns}
    yield counter("netlink_overruns", "Times that the host's state was read again.", [], overruns)
    jobs = node.scheduler.jobs
    failing = {(job.name,): job.fault is not None for job in jobs}
    yield gauge("job_failing", "Whether it has failed and is being tried again.", ["what"], failing)
    failures = {(job.name,): job.failures for job in jobs}
    yield counter("job_failures", "Attempts that failed.", ["what"], failures)
    waiting = {(): node.dataplane.fib.waiting.total()}
    yield gauge("routes_uninstalled", "Routes that could not be put into the maps.", [], waiting)


def _path_metrics(node: Core) -> Iterator[Metric | None]:
    """Past metrics.max_paths, an interface's further paths share one series."""
    rewrites, limit = node.dataplane.adjacencies.rewrites, node.config.metrics.max_paths
    loads, ever, _ = yield from pausing(node.dataplane.loads(limit))
    series: dict[Use, dict[tuple[str, ...], Load]] = {use: defaultdict(Load) for use in Use}
    up: dict[tuple[str, ...], float] = {}
    for (hop, labels, use), load in loads.items():
        name: tuple[str, ...] = (hop.dev,)
        if use is Use.INGRESS and len(up) < limit and "*" not in shown(labels):
            name = (hop.dev, str(hop.via or ""), format_stack(labels))
            up[name] = hop in rewrites and rewrites[hop].usable
        elif use is Use.INGRESS:
            name = (hop.dev, "other", "other")
        series[use][name] = Load.sum((series[use][name], load))
        yield None
    for use, prefix, where, labels_ in (
        (Use.INGRESS, "path", "over a path", ("dev", "via", "labels")),
        (Use.PLAIN, "egress", "by an IP route, once popped", ("dev",)),
        (Use.MEMBER, "member", "on a bond's member", ("dev",)),
    ):
        for unit in ("packets", "bytes"):
            family = counter(f"{prefix}_{unit}", f"{unit.title()} sent {where}.", labels_, {})
            yield from _filling(family, ((n, getattr(one, unit)) for n, one in series[use].items()))
    family = gauge("path_up", "Whether the path is usable.", ("dev", "via", "labels"), {})
    yield from _filling(family, up.items())
    by = {("flow",): ever.by_flow, ("el",): ever.by_el, ("labels",): ever.by_labels}
    text = "Packets by what chose their path; labels means that no EL was within the ERLD."
    yield counter("balanced_packets", text, ["by"], by)


def _filling(family: Any, samples: Iterable[tuple[tuple[str, ...], float]]) -> Iterator[Any]:
    """For a family that may have `metrics.max_paths` series."""
    for name, sample in samples:
        family.add_metric(name, sample)
        yield None
    yield family


class MetricsServer:
    """Serves from threads, and collects through the scheduler."""

    def __init__(
        self, scheduler: Scheduler, collect: Callable[[], Iterator[Metric | None]]
    ) -> None:
        self._scheduler, self._collect = scheduler, collect
        self._loop = asyncio.get_running_loop()
        self._servers: dict[Endpoint, WSGIServer] = {}
        self._wanted: Endpoint | None = None
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterable[Metric]:
        async def scrape() -> list[Metric]:
            return await self._scheduler.run(Priority.ANSWER, gather(self._collect()))

        return asyncio.run_coroutine_threadsafe(scrape(), self._loop).result()

    async def acquire(self, endpoint: Endpoint | None, undo: AsyncExitStack) -> None:
        self._wanted = endpoint
        if endpoint is None or endpoint in self._servers:
            return
        for old in [old for old in self._servers if old[1] == endpoint[1]]:  # they may overlap
            await self._close(old)
            undo.callback(self._open, old)
        self._open(endpoint)
        undo.push_async_callback(self._close, endpoint)

    async def commit(self) -> None:
        for old in self._servers.keys() - {self._wanted}:
            await self._close(old)

    def _open(self, endpoint: Endpoint) -> None:
        address, port = endpoint
        try:
            self._servers[endpoint], _ = start_http_server(port, address, self._registry)
        except OSError as error:
            raise EldpError(
                f"cannot serve metrics on {address} port {port}: {error.strerror}; "
                "change metrics.listen, or set it to false"
            ) from None

    async def _close(self, endpoint: Endpoint) -> None:
        server = self._servers.pop(endpoint)
        await asyncio.to_thread(server.shutdown)
        server.server_close()
