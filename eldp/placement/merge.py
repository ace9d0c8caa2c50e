"""Makes one topology of what several sources know."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from eldp.model.topology import Link, Router, Topology
from eldp.steps import Steps


def merge(
    learnt: Sequence[Topology], file: Topology, departed: Collection[str] = ()
) -> Steps[Topology]:
    """Of a router that several sources describe, the first one's word counts, links and all.

    The file adds what no protocol knows: other routers, bindings, names, MSDs and LAGs. It never
    makes a learnt router capable, nor brings back one of the `departed`.
    """
    known = _Routers(file)
    listed: dict[tuple[str, str], list[Link]] = {}
    for link in file.links:
        listed.setdefault((link.source, link.target), []).append(link)
        yield None
    links: dict[object, Link] = {}
    local = None
    for topology in learnt:
        before, names = set(known.routers), {}
        for name, router in topology.routers.items():
            names[name] = known.add(router)
            yield None
        for link in topology.links:
            ends = source, target = names[link.source], names[link.target]
            if source not in before or target not in before:
                if ends != (link.source, link.target):
                    link = replace(link, source=source, target=target)
                # Two sources may both describe a link at the border between them.
                key = ends, link.remote_address or link.sid or (len(links),)
                links.setdefault(key, _annotated(link, listed.get(ends, [])))
            yield None
        local = local or names.get(topology.local or "")
    live = known.routers
    added = [r for name, r in file.routers.items() if name not in live and name not in departed]
    static = [link for link in file.links if link.source not in live or link.target not in live]
    routers = [*live.values(), *added]
    return Topology.of(routers, [*links.values(), *static], file.bindings.values(), local)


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
            router = router if name == router.name else replace(router, name=name)
            if listed := self._file.get(name):
                msd = listed.msd if router.msd is None else router.msd
                router = replace(router, msd=msd, msd_includes_service=listed.msd_includes_service)
            self.routers[name] = router
        for key in keys:
            self._names.setdefault(key, name)
        return name


def _identities(router: Router) -> list[object]:
    return [key for key in (router.system_id, router.router_id) if key]


def _annotated(link: Link, parallel: list[Link]) -> Link:
    """With what the file says of it, which lists the `parallel` links between its ends."""
    if len(parallel) > 1 or (parallel and parallel[0].remote_address):
        address = link.remote_address
        parallel = [other for other in parallel if address and other.remote_address == address]
    if not parallel:
        return link
    note = parallel[0]
    msd = note.msd if link.msd is None else link.msd
    return replace(link, name=note.name or link.name, msd=msd, lag=link.lag or note.lag)
