"""Writes the IGP's routes to the kernel's main table, and never touches anyone else's."""

import contextlib
import errno
import os
import struct
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from socket import MSG_DONTWAIT
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, rtnl
from pyroute2.netlink.rtnl.rtmsg import RTNH_F_ONLINK

from eldp.errors import EldpError
from eldp.kernel.messages import (
    FAMILIES,
    ROUTE,
    RTA_DST,
    RTA_GATEWAY,
    RTA_MULTIPATH,
    RTA_PRIORITY,
    UNICAST,
    Hop,
    candidates_from,
    split_route,
)
from eldp.kernel.netlink import PROTOCOL, Netlink, attribute, dump_in_steps, packed, u32
from eldp.model.host import Host, HostChange, KernelRoute
from eldp.model.policy import MAIN
from eldp.model.prefix import Prefix
from eldp.model.route import Path
from eldp.steps import Steps, pieces

METRICS = {4: 115, 6: 1024 + 115}
"""With PROTOCOL, they mark these routes. Static and connected routes have lower ones, and win:
by default 0 in IPv4, but 1024 and 256 in IPv6.
"""
_FORMER_METRIC = 115
"""That of the IPv6 routes which an older eldp has left."""

_ROUTES_A_WRITE = 32
_ANY_SCOPE = 255
_NEXT_HOP = struct.Struct("HBBi")  # struct rtnexthop
_HARMLESS = (errno.ESRCH, errno.EEXIST)
"""Not there to delete; or there already, as ours that `host` has yet to show, or another's."""

Paths = tuple[Path, ...]


def is_ours(prefix: Prefix, route: KernelRoute) -> bool:
    return (route.protocol, route.metric) == (PROTOCOL, METRICS[prefix.version])


def remove_all() -> Steps[None]:
    for version, metric in (*METRICS.items(), (6, _FORMER_METRIC)):
        yield from _remove(version, metric)


def _remove(version: int, metric: int) -> Steps[None]:
    installed = yield from _installed({version: metric})
    with Netlink() as netlink:
        for piece in pieces(installed, _ROUTES_A_WRITE):
            _write(netlink, [(prefix, _deletion(prefix, metric)) for prefix in piece])
            yield None


class _Usable(NamedTuple):
    """Those of some paths whose links are up."""

    wanted: Paths
    """Held, so that no other tuple gets its id."""
    paths: Paths
    hops: frozenset[Hop]
    attribute: bytes


class IpRoutes:
    """Compares what is wanted with what `host` shows, so it also restores what goes missing."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._wanted: Mapping[Prefix, Paths] | None = None
        self._compared: Mapping[Prefix, Paths] | None = None
        """What `_dirty` has been brought up to."""
        self._dirty: dict[Prefix, None] = {}
        self._suspects: deque[Iterable[Prefix]] = deque()
        self._links_changed = False
        self._upgraded = False
        self._refused: dict[Prefix, int] = {}
        """With the errno."""
        self._usables: dict[int, _Usable] = {}
        """By the id of the paths, which thousands of prefixes share."""

    def set(self, wanted: Mapping[Prefix, Paths]) -> None:
        """Until the first call, an earlier daemon's routes stay as they are."""
        self._wanted, self._usables = wanted, {}

    def follow(self, change: HostChange) -> bool:
        """Returns whether there may be something to mend."""
        if change.links:
            self._links_changed, self._usables = True, {}
        if self._wanted is None or not (change.links or change.routes):
            return False
        self._suspects.append(change.routes)
        return True

    def mend(self, *, retry: bool) -> Steps[None]:
        """Raises while the kernel refuses any route. Those are sent again only with `retry`."""
        if (wanted := self._wanted) is None:
            return
        yield from self._find_differences(wanted)
        if retry:
            self._dirty |= dict.fromkeys(self._refused)
        if self._dirty:
            yield from self._flush()
        if not self._upgraded:  # only now, so that no prefix is ever without a route
            yield from _remove(6, _FORMER_METRIC)
            self._upgraded = True
        if self._refused:
            reason = os.strerror(next(iter(self._refused.values())))
            raise EldpError(f"the kernel refused {len(self._refused)} routes: {reason}")

    def audit(self) -> Steps[bool]:
        """Asks the kernel itself, since not every change makes an event. Returns as `follow`."""
        if (wanted := self._compared) is None:
            return False
        installed, amiss = (yield from _installed()), []
        for prefix, paths in wanted.items():
            seen = self._host.routes.get(prefix)
            rival = seen and seen.metric == METRICS[prefix.version] and not is_ours(prefix, seen)
            if installed.get(prefix, frozenset()) != self._usable(paths).hops and not rival:
                amiss.append(prefix)
            yield None
        if wanted is not self._wanted:
            return False
        self._dirty |= dict.fromkeys(amiss)
        return bool(self._dirty)

    def _find_differences(self, wanted: Mapping[Prefix, Paths]) -> Steps[None]:
        before, dirty = self._compared, self._dirty
        if wanted is not before:
            for piece in pieces((yield from _installed()) if before is None else before):
                dirty |= {prefix: None for prefix in piece if prefix not in wanted}
                yield None
            for prefix, paths in wanted.items():
                if before is None:
                    if self._is_amiss(prefix, paths) or self._is_hidden(prefix):
                        dirty[prefix] = None
                elif before.get(prefix) != paths:
                    dirty[prefix] = None
                yield None
            self._compared = wanted
        if self._links_changed:
            self._links_changed = False
            self._suspects.append(wanted)
        for _ in range(len(self._suspects)):
            for prefix in self._suspects.popleft():
                if prefix in wanted and self._is_amiss(prefix, wanted[prefix]):
                    dirty[prefix] = None
                yield None

    def _is_amiss(self, prefix: Prefix, wanted: Paths) -> bool:
        seen, paths = self._host.routes.get(prefix), self._usable(wanted).paths
        if not paths:  # its links are down, so new paths are on their way
            return False
        if seen is None or seen.metric > METRICS[prefix.version]:
            return True
        return is_ours(prefix, seen) and seen.paths != paths and set(seen.paths) != set(paths)

    def _is_hidden(self, prefix: Prefix) -> bool:
        """Whether `host` shows another's route, behind which there may be one of ours."""
        return prefix in self._host.routes and not is_ours(prefix, self._host.routes[prefix])

    def _usable(self, wanted: Paths) -> _Usable:
        if usable := self._usables.get(id(wanted)):
            return usable
        paths, alive, hops = [], set(), b""
        for path in wanted:
            link, via = self._host.links.get(path.dev or ""), path.via
            if link and link.up and via:
                direct = via.version == 6 or any(via in own.network for own in link.addresses)
                gateway, flags = attribute(RTA_GATEWAY, via.packed), 0 if direct else RTNH_F_ONLINK
                hops += (
                    _NEXT_HOP.pack(_NEXT_HOP.size + len(gateway), flags, 0, link.index) + gateway
                )
                paths.append(path)
                alive.add(Hop(link.index, via, (), 1))
        usable = _Usable(wanted, tuple(paths), frozenset(alive), attribute(RTA_MULTIPATH, hops))
        return self._usables.setdefault(id(wanted), usable)

    def _flush(self) -> Steps[None]:
        with Netlink() as netlink:
            for piece in pieces(list(self._dirty), _ROUTES_A_WRITE):
                refused = _write(netlink, [(p, r) for p in piece for r in self._requests(p)])
                for prefix in piece:
                    del self._dirty[prefix]
                    self._refused.pop(prefix, None)
                self._refused |= refused
                yield None

    def _requests(self, prefix: Prefix) -> Iterator[bytes]:
        """A replacement ignores whose route it hits, so it is used only on one seen to be ours."""
        assert self._compared is not None
        usable, hidden = self._usable(self._compared.get(prefix, ())), self._is_hidden(prefix)
        ours = prefix in self._host.routes and not hidden
        metric = METRICS[prefix.version]
        if hidden or not usable.paths:
            yield _deletion(prefix, metric)
        if usable.paths:
            flags = NLM_F_CREATE | (NLM_F_REPLACE if ours else NLM_F_EXCL)
            yield _message(rtnl.RTM_NEWROUTE, flags, prefix, metric, usable.attribute)


def _message(operation: int, flags: int, prefix: Prefix, metric: int, hops: bytes) -> bytes:
    """Packed here, in a hundredth of the time that pyroute2 takes."""
    scope, kind = (0, UNICAST) if hops else (_ANY_SCOPE, 0)
    body = ROUTE.pack(FAMILIES[prefix.version], prefix.length, 0, 0, MAIN, PROTOCOL, scope, kind, 0)
    body += attribute(RTA_DST, prefix.packed) + attribute(RTA_PRIORITY, u32(metric))
    return packed(operation, body + hops, flags)


def _deletion(prefix: Prefix, metric: int) -> bytes:
    """The kernel deletes only a route of this protocol and metric."""
    return _message(rtnl.RTM_DELROUTE, 0, prefix, metric, b"")


def _write(netlink: Netlink, requests: list[tuple[Prefix, bytes]]) -> dict[Prefix, int]:
    """Returns the errno of each prefix that is refused, which its sequence number tells."""
    numbered = (r[:8] + struct.pack("I", n) + r[12:] for n, (_, r) in enumerate(requests))
    netlink.socket.send(b"".join(numbered))
    refused = {}
    with contextlib.suppress(BlockingIOError):
        while True:
            for raw in netlink.receive(MSG_DONTWAIT):
                number, code = struct.unpack_from("I4xi", raw, 8)
                if -code not in _HARMLESS:
                    refused[requests[number][0]] = -code
    return refused


def _installed(metrics: Mapping[int, int] = METRICS) -> Steps[dict[Prefix, frozenset[Hop]]]:
    found = {}

    def take(raw: bytes) -> None:
        prefix, rest = split_route(raw)
        for route in candidates_from(rest):
            if route.metric == metrics.get(prefix.version):  # without IPv6, its dump holds IPv4
                found[prefix] = route.alive

    for version in metrics:
        ours = ROUTE.pack(FAMILIES[version], 0, 0, 0, MAIN, PROTOCOL, 0, 0, 0)
        yield from dump_in_steps(rtnl.RTM_GETROUTE, ours, take)
    return found
