"""Follows the host, and offers its IP routes to the RIB."""

from collections.abc import Callable, Iterable, Mapping

from eldp.kernel.watch import HostWatcher
from eldp.model.forwarding import Role
from eldp.model.host import HostChange
from eldp.model.prefix import Prefix
from eldp.model.route import Route, Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.router.interfaces import Assignment
from eldp.router.mirror import BUILT_IN, connected_in_vrfs, mirror


class HostFollower:
    def __init__(
        self, node: Node, watcher: HostWatcher, report: Callable[[HostChange], None]
    ) -> None:
        """`report` only marks what is dirty."""
        self._node, self._watcher, self._report = node, watcher, report
        self._assigned: Mapping[str, Assignment] = {}
        self._mirrored_for: object = None
        self._connected: dict[str, dict[Prefix, Route]] = {}

    def start(self) -> None:
        self._watcher.start(self._follow)

    def close(self) -> None:
        self._watcher.close()

    async def assign(self, assigned: Mapping[str, Assignment]) -> None:
        """Returns once the RIB has the host's routes as they are with these ports."""
        self._assigned = assigned
        self._mirror(())

    def _follow(self, change: HostChange) -> None:
        if change.links or change.routes:
            self._mirror(change.routes)
        self._report(change)

    def _mirror(self, prefixes: Iterable[Prefix]) -> None:
        node, host, assigned = self._node, self._node.host, self._assigned
        ports = {name for name, one in assigned.items() if one.role in (Role.EDGE, Role.CORE)}
        if self._mirrored_for != (ports, host.private, host.policy_routing):
            self._mirrored_for = ports, host.private, host.policy_routing
            prefixes = {*prefixes, *BUILT_IN, *host.routes, *host.local}
        for source, fecs in mirror(host, prefixes, ports).items():
            if fecs:
                node.announce(source, Update(fecs))
        if (vrfs := connected_in_vrfs(host, assigned)) != self._connected:
            changes = {
                name: dict.fromkeys(self._connected.get(name, ())) | vrfs.get(name, {})
                for name in {*self._connected, *vrfs}
            }
            node.announce(Source.CONNECTED, Update(vrfs=changes))
            self._connected = vrfs
