"""Finds two routers with one system ID, by the LSP that they keep taking from each other."""

from collections import deque

from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.wire import LspId, SystemId

_TAKEOVERS, _WITHIN = 3, 120
"""One takeover may be a new name or a replaced router. So many in so many seconds are not."""


class Rivalries:
    def __init__(self) -> None:
        self._takeovers: dict[LspId, deque[float]] = {}
        self._names: dict[LspId, set[str]] = {}

    def note(self, lsp_id: LspId, old: Contents, new: Contents, now: float) -> None:
        """An LSP has changed. Only a router's first fragment says who it is."""
        if any(lsp_id[6:]):
            return
        before, after = ({each.node for each in said.neighbors} for said in (old, new))
        new_dis = any(node[6] for node in after) and old.prefixes == new.prefixes
        moved = before and after and before.isdisjoint(after) and not new_dis
        if moved or (old.hostname, old.router_id) != (new.hostname, new.router_id):
            self._takeovers.setdefault(lsp_id, deque(maxlen=_TAKEOVERS)).append(now)
            self._names[lsp_id] = {name for name in (old.hostname, new.hostname) if name}

    def current(self, now: float) -> dict[SystemId, set[str]]:
        """Each system ID that is fought over, with the host names that claim it."""
        return {
            lsp_id[:6]: self._names[lsp_id]
            for lsp_id, times in self._takeovers.items()
            if len(times) == _TAKEOVERS and now < times[0] + _WITHIN
        }

    def forget(self, lsp_id: LspId) -> None:
        self._takeovers.pop(lsp_id, None)
        self._names.pop(lsp_id, None)
