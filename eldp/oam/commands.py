"""The daemon's side of `eldp ping` and `eldp trace`: arguments in, JSON values out."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from eldp.config import reader
from eldp.errors import ConfigError, EldpError
from eldp.model.labels import FIRST_UNRESERVED, MAX_LABEL
from eldp.model.prefix import Prefix
from eldp.oam.bfd.monitor import Monitor
from eldp.oam.dialects import negotiate
from eldp.oam.echo import message
from eldp.oam.echo.fec import describe
from eldp.oam.echo.message import Code, Echo, meaning
from eldp.oam.lsp import Launch, Lsp, target_stack
from eldp.oam.pinger import NotSent, Pinger
from eldp.oam.search import NO_REPLY, Branch
from eldp.oam.stacks import folded
from eldp.oam.trace import MAX_TTL, Trace
from eldp.router.api import Node
from eldp.router.service import Row

T = TypeVar("T")

MAX_TRACES = 4
TRACE_LIMIT = 300
"""Seconds."""


def _argument(name: str, kind: reader.Kind[T], value: Any) -> T:
    try:
        return kind(value)
    except ValueError as error:
        raise ConfigError(f"{name} {reader.quote(value)}: {error}") from None


class Commands:
    def __init__(self, node: Node, pinger: Pinger, monitors: Mapping[Prefix, Monitor]) -> None:
        self._node, self._pinger, self._monitors = node, pinger, monitors
        self._traces = 0

    async def ping(
        self,
        prefix: str,
        *,
        entropy_label: int | None = None,
        sequence: int = 1,
        size: int = 0,
        ttl: int = 255,
        timeout: float = 2,
        source: str | None = None,
    ) -> Row:
        """One request. `size` is that of the IP packet to pad it to."""
        _argument("sequence", reader.integer(0, 2**32 - 1), sequence)
        _argument("size", reader.integer(0, 65_000), size)
        _argument("TTL", reader.integer(1, 255), ttl)
        _argument("timeout", reader.number(0.001, 60), timeout)
        if entropy_label is not None:
            _argument("EL", reader.integer(FIRST_UNRESERVED, MAX_LABEL), entropy_label)
        lsp = await self._lsp(prefix, source)
        row: Row = _about(lsp) | {"sequence": sequence, "ok": False, "router": None, "hops": []}
        if (launch := lsp.launch(entropy_label or 0)) is None:
            return row | {"entropy_label": entropy_label, "result": "not sent: the path is down"}
        row |= {
            "entropy_label": launch.entropy_label,
            "dev": launch.path.dev,
            "labels": list(launch.path.labels),
            "hops": [str(launch.path.via)],
        }
        ask = partial(self._pinger.ask, lsp, launch, timeout=timeout, ttl=ttl)
        try:
            reply = await negotiate(_padded(lsp, launch, sequence, size), ask)
        except NotSent:
            return row | {"result": f"not sent: {launch.path.dev} refuses it; is it too big?"}
        if reply is None:
            return row | {"result": NO_REPLY}
        return row | {
            "ok": reply.echo.code == Code.EGRESS,
            "router": str(reply.source),
            "code": reply.echo.code,
            "subcode": reply.echo.subcode,
            "result": meaning(reply.echo.code),
            "bytes": reply.size,
            "ms": round(1000 * reply.seconds, 3),
        }

    async def trace(
        self, prefix: str, *, max_ttl: int = MAX_TTL, timeout: float = 1, source: str | None = None
    ) -> Row:
        _argument("TTL", reader.integer(1, 255), max_ttl)
        _argument("timeout", reader.number(0.001, 60), timeout)
        lsp = await self._lsp(prefix, source)
        monitor = self._monitors.get(lsp.prefix)
        trace = Trace(self._node, self._pinger, lsp, monitor.aside() if monitor else (), timeout)
        if not trace.roots:
            raise EldpError(f"every next hop for {lsp.prefix} is down")
        if self._traces == MAX_TRACES:
            raise EldpError(f"{MAX_TRACES} traces are running already; try again shortly")
        self._traces += 1
        try:
            paths = await asyncio.wait_for(trace.run(max_ttl), TRACE_LIMIT)
        except TimeoutError:
            raise EldpError(f"the trace took over {TRACE_LIMIT} s; lower --timeout") from None
        finally:
            self._traces -= 1
        return _about(lsp) | {
            "probes": trace.probes,
            "paths": [_path_row(lsp, trace, path) for path in paths if path[-1].keys],
            "untested": [_hops(path) for path in paths if not path[-1].keys],
            "down": [str(path.via) for path in lsp.paths if path not in trace.roots],
            "tree": [_tree(lsp, trace, (root,)) for root in trace.roots.values()],
        }

    async def _lsp(self, prefix: str, source: str | None) -> Lsp:
        address = None if source is None else _argument("source", reader.address, source)
        target = _argument("prefix", reader.prefix, prefix)
        await self._node.can_probe()
        await self._node.installed()
        return Lsp(self._node, target, address)


def _about(lsp: Lsp) -> Row:
    fec = ", ".join(map(describe, lsp.fecs(lsp.paths[0])))
    return {"prefix": str(lsp.prefix), "fec": fec, "source": str(lsp.source)}


def _padded(lsp: Lsp, launch: Launch, sequence: int, size: int) -> Echo:
    request = Echo(sequence=sequence, fecs=target_stack(lsp.fecs(launch.path), launch.frame.labels))
    bare = lsp.datagram(launch, (0, 0), request.encode(lsp.source.version))._replace(alert=True)
    room = (size - len(bare.encode()) - 4) // 4 * 4
    return replace(request, pad=message.DROP_PAD.ljust(room, b"\0")) if room > 0 else request


def _text(value: object) -> str | None:
    return None if value is None else str(value)


def _hops(path: tuple[Branch, ...]) -> list[str | None]:
    return [_text(branch.address) for branch in path]


def _router(branch: Branch) -> str | None:
    return _text(branch.answer and branch.answer.source)


def _path_row(lsp: Lsp, trace: Trace, path: tuple[Branch, ...]) -> Row:
    last = path[-1]
    return {
        "entropy_label": trace.launches[last.keys[0]].entropy_label,
        "hops": _hops(path),
        "ok": last.ok,
        "routers": [_router(branch) for branch in path],
        "dev": path[0].dev,
        "pinned": path[0].way.labelled and last.way.pinned,
        "fault": None if last.ok else _fault(lsp, path),
    }


def _fault(lsp: Lsp, path: tuple[Branch, ...]) -> Row:
    """A router that reports a fault is `at`. A silence lies `from` one hop `to` the next."""
    last = path[-1]
    problem = last.problem or last.warning
    if last.answer:
        return {"at": _router(last), "to": _text(last.address), "problem": problem}
    before = (_router(path[-2]) or _text(path[-2].address)) if path[1:] else str(lsp.source)
    return {"from": before, "to": _text(last.address), "problem": problem}


def _tree(lsp: Lsp, trace: Trace, path: tuple[Branch, ...]) -> Row:
    branch = path[-1]
    mapping = branch.way.mapping
    labels = [entry.label for entry in mapping.labels] if mapping else []
    return {
        "address": _text(branch.address),
        "dev": branch.dev,
        "labels": folded(labels),
        "router": _router(branch),
        "ms": branch.answer and round(1000 * branch.answer.seconds, 3),
        "warning": branch.warning or None,
        "path": _path_row(lsp, trace, path) if branch.keys and not branch.children else None,
        "next": [_tree(lsp, trace, (*path, child)) for child in branch.children.values()],
    }
