"""Tells a VPN route's transport labels from its VPN label, and puts the pair between them.

The kernel has only the flat stack, and not the BGP next hop that it was resolved over. But a
neighbour gives a label one meaning. So where a route of the main table sends that neighbour the
same labels, they are that FEC's LSP, and end at its egress.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from eldp.model.host import KernelRoute, unlist
from eldp.model.labels import EL, Stack
from eldp.model.prefix import Address, Prefix
from eldp.model.route import Path
from eldp.steps import Steps


class _Lsp(NamedTuple):
    dev: str | None
    via: Address | None
    labels: Stack


class _Egress(NamedTuple):
    incapable: Prefix | None
    """The first of the LSP's FECs that is not known to be capable."""


class Transports:
    def __init__(self, is_capable: Callable[[Prefix], bool]) -> None:
        self.consulted: set[Prefix] = set()
        """The FECs on whose capability a stack rests."""
        self._is_capable = is_capable
        self._fecs: dict[_Lsp, set[Prefix]] = {}
        self._lsps: dict[Prefix, list[_Lsp]] = {}
        self._answers: dict[_Lsp, _Egress | None] = {}

    def set(self, fec: Prefix, route: KernelRoute | None) -> bool:
        """Takes the main table's route for a prefix. Returns whether it has or had labels."""
        before = self._lsps.pop(fec, ())
        for lsp in before:
            unlist(self._fecs, lsp, fec)
        for path in route.paths if route else ():
            if path.labels:
                self._lsps.setdefault(fec, []).append(lsp := _Lsp(path.dev, path.via, path.labels))
                self._fecs.setdefault(lsp, set()).add(fec)
        return bool(before) or fec in self._lsps

    def paired(self, path: Path) -> tuple[Path, str]:
        """The path with its pair; or as it is, and why."""
        labels = path.labels
        if not labels:
            return path, ""
        for depth in (len(labels) - 1, len(labels)):  # one leaked from the main table has no more
            if egress := self._egress(_Lsp(path.dev, path.via, labels[:depth])):
                if egress.incapable is not None:
                    return path, f"its egress, {egress.incapable}, is not known to be capable"
                return replace(path, labels=(*labels[:depth], EL, *labels[depth:])), ""
        if len(labels) == 1:
            return path, "it has no transport label, so its egress is unknown"
        shown = "/".join(map(str, labels[:-1]))
        return (
            path,
            f"its egress is unknown: no route of the main table sends {shown} to {path.via}",
        )

    def review(self) -> Steps[bool]:
        """Whether any path that has been given out would be different now."""
        for lsp, egress in list(self._answers.items()):
            if self._look_up(lsp) != egress:
                self._answers, self.consulted = {}, set()
                return True
            yield None
        return False

    def _egress(self, lsp: _Lsp) -> _Egress | None:
        if lsp not in self._answers:
            self._answers[lsp] = self._look_up(lsp)
        return self._answers[lsp]

    def _look_up(self, lsp: _Lsp) -> _Egress | None:
        if not (fecs := self._fecs.get(lsp)):
            return None
        self.consulted.update(fecs)
        return _Egress(min((fec for fec in fecs if not self._is_capable(fec)), default=None))
