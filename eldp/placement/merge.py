"""Makes one topology of what several sources know."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from eldp.model.topology import Link, Router, Topology


def merge(learnt: Sequence[Topology], file: Topology, departed: Collection[str] = ()) -> Topology:
    """Of a router that several sources describe, the first one's word counts, links and all.

    The file adds what no protocol knows: other routers, bindings, names, MSDs and LAGs. It never
    makes a learnt router capable, nor brings back one of the `departed`.
    """
    known = _Routers(file)
    links: list[Link] = []
    local = None
    for topology in learnt:
        before = set(known.routers)
        names = {name: known.add(router) for name, router in topology.routers.items()}
        links += (
            replace(link, source=names[link.source], target=names[link.target])
            for link in topology.links
            if names[link.source] not in before or names[link.target] not in before
        )
        local = local or names.get(topology.local or "")
    live = known.routers
    added = [r for name, r in file.routers.items() if name not in live and name not in departed]
    static = [link for link in file.links if link.source not in live or link.target not in live]
    return Topology.of(
        [*live.values(), *added],
        [*_annotated(_distinct(links), file), *static],
        file.bindings.values(),
        local,
    )


class _Routers:
    """Tells routers apart by system ID, router ID and name, in that order."""

    def __init__(self, file: Topology) -> None:
        self.routers: dict[str, Router] = {}
        self._file = file.routers
        self._names = {key: r.name for r in file.routers.values() for key in _identities(r)}

    def add(self, router: Router) -> str:
        """Returns the name that it goes by."""
        keys = _identities(router)
        name = next((self._names[key] for key in keys if key in self._names), router.name)
        other = self.routers.get(name)
        if other and other.system_id and router.system_id not in (None, other.system_id):
            name = str(router.system_id)  # another router, with the same name or router ID
        if name not in self.routers:
            router = replace(router, name=name)
            if listed := self._file.get(name):
                msd = listed.msd if router.msd is None else router.msd
                router = replace(router, msd=msd, msd_includes_service=listed.msd_includes_service)
            self.routers[name] = router
        for key in keys:
            self._names.setdefault(key, name)
        return name


def _identities(router: Router) -> list[object]:
    return [key for key in (router.system_id, router.router_id) if key]


def _distinct(links: list[Link]) -> list[Link]:
    """Two sources may both describe a link at the border between them."""
    distinct: dict[object, Link] = {}
    for position, link in enumerate(links):
        key = link.source, link.target, link.remote_address or link.sid or (position,)
        distinct.setdefault(key, link)
    return list(distinct.values())


def _annotated(links: list[Link], file: Topology) -> Iterator[Link]:
    listed: dict[tuple[str, str], list[Link]] = {}
    for link in file.links:
        listed.setdefault((link.source, link.target), []).append(link)
    for link in links:
        parallel = listed.get((link.source, link.target), [])
        if len(parallel) > 1 or (parallel and parallel[0].remote_address):
            address = link.remote_address
            parallel = [other for other in parallel if address and other.remote_address == address]
        if parallel:
            note = parallel[0]
            msd = note.msd if link.msd is None else link.msd
            link = replace(link, name=note.name or link.name, msd=msd, lag=link.lag or note.lag)
        yield link
