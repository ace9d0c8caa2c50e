"""Writes the IGP's routes to the kernel's main table, and never touches anyone else's."""

import asyncio
import errno
import logging
import os
from collections.abc import Iterator, Mapping
from itertools import islice
from socket import AF_INET, AF_INET6
from typing import Any

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, rtnl
from pyroute2.netlink.rtnl.rtmsg import RTNH_F_ONLINK, rtmsg

from eldp.kernel.messages import prefix_from
from eldp.kernel.netlink import PROTOCOL, Netlink, build, decode, encode
from eldp.kernel.routes import MAIN
from eldp.model.host import Host, HostChange, KernelRoute
from eldp.model.prefix import Prefix
from eldp.model.route import Path

log = logging.getLogger(__name__)

METRIC = 115
"""With PROTOCOL, marks these routes. Static and connected routes have lower ones, and win."""

_CHUNK = 200
"""Routes in one write: fewer than the host watcher reads in one turn, or its socket overruns."""
_MAX_WRITE = 150_000
_UNICAST, _ANY_SCOPE = 1, 255
_FAMILIES = {4: AF_INET, 6: AF_INET6}


def is_ours(route: KernelRoute) -> bool:
    return (route.protocol, route.metric) == (PROTOCOL, METRIC)


def remove_all() -> None:
    with Netlink() as netlink:
        prefixes = iter(list(_installed(netlink)))
        while chunk := list(islice(prefixes, _CHUNK)):
            netlink.send_many(map(_deletion, chunk))


class IpRoutes:
    """Compares what is wanted with what `host` shows, so it also restores what goes missing."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._netlink = Netlink()
        self._wanted: Mapping[Prefix, tuple[Path, ...]] | None = None
        self._backlog: dict[Prefix, None] = {}
        self._later: asyncio.Handle | None = None
        self._unaudited: Iterator[Prefix] = iter(())
        self._last_errors: list[int] = []

    def set(self, wanted: Mapping[Prefix, tuple[Path, ...]]) -> None:
        """Until the first call, an earlier daemon's routes stay as they are."""
        before, self._wanted = self._wanted, wanted
        if before is None:
            changed = [p for p in _installed(self._netlink) if p not in wanted]
            changed += [p for p in wanted if self._is_amiss(p) or self._is_hidden(p)]
        else:
            changed = [p for p in before if p not in wanted]
            changed += [p for p, paths in wanted.items() if before.get(p) != paths]
        self._queue(changed)

    def follow(self, change: HostChange) -> None:
        wanted = self._wanted or {}
        suspects = wanted if change.links else filter(wanted.__contains__, change.routes)
        self._queue([prefix for prefix in suspects if self._is_amiss(prefix)])

    def audit(self) -> None:
        """Checks the next few routes: one that came and went at once makes no `HostChange`."""
        wanted = self._wanted or {}
        if not (turn := list(islice(self._unaudited, _CHUNK))):
            self._unaudited = iter(wanted)
        self._queue([prefix for prefix in turn if prefix in wanted and self._is_amiss(prefix)])

    def close(self) -> None:
        if self._later:
            self._later.cancel()
        self._netlink.socket.close()

    def _is_amiss(self, prefix: Prefix) -> bool:
        assert self._wanted is not None
        seen = self._host.routes.get(prefix)
        if seen is None or seen.metric > METRIC:
            return True
        return is_ours(seen) and set(seen.paths) != set(self._usable(self._wanted[prefix]))

    def _is_hidden(self, prefix: Prefix) -> bool:
        """Whether `host` shows another's route, behind which there may be one of ours."""
        return prefix in self._host.routes and not is_ours(self._host.routes[prefix])

    def _usable(self, paths: tuple[Path, ...]) -> list[Path]:
        links = self._host.links
        return [path for path in paths if (link := links.get(path.dev or "")) and link.up]

    def _queue(self, prefixes: list[Prefix]) -> None:
        self._backlog |= dict.fromkeys(prefixes)
        if self._backlog and not self._later:
            self._later = asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        self._later = None
        requests: list[bytes] = []
        size = 0
        for prefix in list(islice(self._backlog, _CHUNK)):
            del self._backlog[prefix]
            made = list(self._requests(prefix))
            requests += made
            if (size := size + sum(map(len, made))) > _MAX_WRITE:
                break
        self._queue([])
        # Not there to delete; or there already, as ours that `host` has yet to show, or another's.
        expected = (errno.ESRCH, errno.EEXIST)
        errors = [code for code in self._netlink.send_many(requests) if code not in expected]
        if errors and errors != self._last_errors:
            self._last_errors = errors
            log.warning("the kernel refused %d routes: %s", len(errors), os.strerror(errors[0]))

    def _requests(self, prefix: Prefix) -> Iterator[bytes]:
        """A replacement ignores whose route it hits, so it is used only on one seen to be ours."""
        assert self._wanted is not None
        paths, hidden = self._usable(self._wanted.get(prefix, ())), self._is_hidden(prefix)
        ours = prefix in self._host.routes and not hidden
        if hidden or not paths:
            yield _deletion(prefix)
        if paths:
            flags = NLM_F_CREATE | (NLM_F_REPLACE if ours else NLM_F_EXCL)
            hops = [("RTA_MULTIPATH", [self._hop(path) for path in paths])]
            yield encode(_message(prefix, hops, type=_UNICAST), rtnl.RTM_NEWROUTE, flags)

    def _hop(self, path: Path) -> dict[str, Any]:
        assert path.dev and path.via
        link, via = self._host.links[path.dev], path.via
        direct = via.version == 6 or any(via in own.network for own in link.addresses)
        flags = 0 if direct else RTNH_F_ONLINK
        return {"oif": link.index, "flags": flags, "hops": 0, "attrs": [["RTA_GATEWAY", str(via)]]}


def _message(prefix: Prefix, attrs: list[tuple[str, Any]], **fields: int) -> Any:
    key = [("RTA_DST", str(prefix.address)), ("RTA_PRIORITY", METRIC)]
    place = {"family": _FAMILIES[prefix.version], "dst_len": prefix.length, "table": MAIN}
    return build(rtmsg, key + attrs, proto=PROTOCOL, **place, **fields)


def _deletion(prefix: Prefix) -> bytes:
    """The kernel deletes only a route of this protocol and metric."""
    return encode(_message(prefix, [], scope=_ANY_SCOPE), rtnl.RTM_DELROUTE)


def _installed(netlink: Netlink) -> Iterator[Prefix]:
    for family in _FAMILIES.values():
        request = build(rtmsg, family=family, table=MAIN, proto=PROTOCOL)
        for raw in netlink.dump(request, rtnl.RTM_GETROUTE):
            message = decode(rtmsg, raw)
            if message.get_attr("RTA_PRIORITY") == METRIC:
                yield prefix_from(message)
