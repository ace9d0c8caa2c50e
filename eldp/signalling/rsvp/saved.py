"""Keeps the neighbours' Paths and Resvs across a restart, as their next may be long in coming."""

import json
import logging
import time
from collections.abc import Iterator
from math import inf

from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.rsvp import codec
from eldp.signalling.rsvp.engine import Engine
from eldp.signalling.rsvp.lsp import Lsp, lifetime
from eldp.signalling.rsvp.messages import Path, Resv
from eldp.signalling.rsvp.routing import Neighbour
from eldp.steps import Steps, finish

log = logging.getLogger(__name__)

_NAME = "rsvp"
_SHARE = 0.05
_LEAST_INTERVAL = 5


class SavedState:
    """The file lists interfaces, messages, and the time of day at which each last came.

    It is written after each change, and once in each refresh period, lest it look timed out.
    """

    def __init__(self, node: Node, engine: Engine) -> None:
        self._node, self._engine = node, engine
        self._job = node.reconciler.keep(
            "the saved LSPs", Priority.SAVING, self._save, share=_SHARE
        )
        self._unread: list[tuple[str, str, float]] | None = node.state.load(_NAME)
        self.found = self._unread is not None
        self._changes, self._stale_at = -1, inf

    def restore(self, interfaces: tuple[str, ...]) -> Steps[None]:
        """Receives each message again as of its own time, so that it lives no longer for that."""
        for dev, text, heard in self._unread or ():
            age, message = max(time.time() - heard, 0), codec.decode(bytes.fromhex(text))
            assert isinstance(message, Path | Resv)
            if dev in interfaces and age < lifetime(message.refresh_ms) and self._is_news(message):
                source = Neighbour(dev, message.hop.address)
                yield from self._engine.receive(message, source, time.monotonic() - age)
            yield None
        self._unread = None

    def follow(self) -> None:
        changed = self._changes != self._engine.table.changes
        if self._unread is None and (changed or time.monotonic() > self._stale_at):
            self._changes, self._stale_at = self._engine.table.changes, inf
            self._job.wake()

    def close(self) -> None:
        self._node.reconciler.release(self._job)
        try:
            if self._unread is None:
                finish(self._save())
        except OSError as error:
            log.warning("cannot write %s: %s", self._job.name, error.strerror)

    def _is_news(self, message: Path | Resv) -> bool:
        """The neighbour may have spoken since the start, or the tunnel have gone."""
        if isinstance(message, Path):
            return self._engine.table.find(message.session, message.sender) is None
        lsp = self._engine.table.find(message.session, message.flows[0].sender)
        return bool(lsp and not lsp.resv)

    def _save(self) -> Steps[None]:
        return self._node.state.save_text(_NAME, self._encode())

    def _encode(self) -> Iterator[str]:
        """JSON, in pieces."""
        now, epoch, separator = time.monotonic(), time.time() - time.monotonic(), ""
        yield "["
        for lsp in self._engine.lsps():
            for dev, message, expires in _held(lsp):
                heard = epoch + expires - lifetime(message.refresh_ms)
                interval = max(message.refresh_ms / 1000, _LEAST_INTERVAL)
                self._stale_at = min(self._stale_at, now + interval)
                yield separator + json.dumps([dev, codec.encode(message).hex(), heard])
                separator = ", "
        yield "]"


def _held(lsp: Lsp) -> Iterator[tuple[str, Path | Resv, float]]:
    if lsp.upstream:
        yield lsp.upstream.dev, lsp.path, lsp.path_expires
    if lsp.downstream and lsp.resv:
        yield lsp.downstream.dev, lsp.resv, lsp.resv_expires
