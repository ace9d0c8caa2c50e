"""The core's Prometheus metrics, and the server that exports them with the services' own."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from wsgiref.simple_server import WSGIServer

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.metrics_core import Metric

from eldp import __version__
from eldp.daemon import views
from eldp.datapath.paths import Load
from eldp.errors import EldpError
from eldp.model.forwarding import Use
from eldp.model.labels import format_stack
from eldp.router.core import Core
from eldp.router.metrics import counter, gauge


def node_metrics(node: Core) -> Iterator[Metric]:
    yield gauge("info", "The running version.", ["version"], {(__version__,): 1})
    yield from _path_metrics(node)
    for kind, name, text in (
        ("DROP", "drops", "Packets dropped."),
        ("PUNT", "punts", "Packets handed to the daemon."),
    ):
        counts = node.dataplane.verdicts(kind)
        yield counter(name, text, ["reason"], {(reason,): n for reason, n in counts.items()})
    rows = list(views.interfaces(node))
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


def _path_metrics(node: Core) -> Iterator[Metric]:
    """Past metrics.max_paths, an interface's further paths share one series."""
    loads, ever = node.dataplane.paths.loads()
    rewrites, limit = node.dataplane.adjacencies.rewrites, node.config.metrics.max_paths
    series: dict[Use, dict[tuple[str, ...], list[Load]]] = {use: defaultdict(list) for use in Use}
    up: dict[tuple[str, ...], float] = {}
    for (hop, labels, use), load in loads.items():
        name: tuple[str, ...] = (hop.dev,)
        if use is Use.INGRESS and len(up) < limit:
            name = (hop.dev, str(hop.via or ""), format_stack(labels))
            up[name] = rewrites[hop].usable
        elif use is Use.INGRESS:
            name = (hop.dev, "other", "other")
        series[use][name].append(load)
    for use, prefix, where, labels_ in (
        (Use.INGRESS, "path", "over a path", ("dev", "via", "labels")),
        (Use.PLAIN, "egress", "by an IP route, once popped", ("dev",)),
        (Use.MEMBER, "member", "on a bond's member", ("dev",)),
    ):
        sums = {name: Load.sum(parts) for name, parts in series[use].items()}
        for unit in ("packets", "bytes"):
            samples = {name: getattr(load, unit) for name, load in sums.items()}
            yield counter(f"{prefix}_{unit}", f"{unit.title()} sent {where}.", labels_, samples)
    yield gauge("path_up", "Whether the path is usable.", ("dev", "via", "labels"), up)
    by = {("flow",): ever.by_flow, ("el",): ever.by_el, ("labels",): ever.by_labels}
    text = "Packets by what chose their path; labels means that no EL was within the ERLD."
    yield counter("balanced_packets", text, ["by"], by)


class MetricsServer:
    """Serves from threads, and collects on the event loop, where the state is consistent."""

    def __init__(self, collect: Callable[[], Iterable[Metric]]) -> None:
        self._collect = collect
        self._loop = asyncio.get_running_loop()
        self._endpoint: tuple[str, int] | None = None
        self._server: WSGIServer | None = None
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterable[Metric]:
        async def gather() -> list[Metric]:
            return list(self._collect())

        return asyncio.run_coroutine_threadsafe(gather(), self._loop).result()

    async def listen(self, endpoint: tuple[str, int] | None) -> None:
        if endpoint == self._endpoint:
            return
        if self._server:
            await asyncio.to_thread(self._server.shutdown)
            self._server.server_close()
        self._server = self._endpoint = None
        if endpoint:
            address, port = endpoint
            try:
                self._server, _ = start_http_server(port, address, self._registry)
            except OSError as error:
                raise EldpError(
                    f"cannot serve metrics on {address} port {port}: {error.strerror}; "
                    "change metrics.listen, or set it to false"
                ) from None
            self._endpoint = endpoint
