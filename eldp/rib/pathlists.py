"""Splits a route over LSPs into what it shares with others like it, and its own labels."""

from itertools import takewhile

from eldp.model.labels import EL, hole
from eldp.model.route import Action, Over, Path, Route


def split(route: Route) -> tuple[Route, tuple[int, ...]] | None:
    """The route with holes in place of its labels, and those labels. None if it is over no LSP.

    The program fills one run of holes in each stack, so labels below an inner pair stay.
    """
    if route.action is not Action.FORWARD or Over not in map(type, route.paths):
        return None
    paths: list[Path | Over] = []
    inner: tuple[int, ...] = ()
    starts: dict[tuple[int, ...], int] = {}
    for path in route.paths:
        if isinstance(path, Over) and path.labels:
            stack, above = path.labels, int(path.labels[0] == EL)
            own = tuple(map(int, takewhile(lambda label: label != EL, stack[above:])))
            if own not in starts:
                starts[own], inner = len(inner), inner + own
            holes = map(hole, range(starts[own], starts[own] + len(own)))
            labels = (*stack[:above], *holes, *stack[above + len(own) :])
            path = Over(path.lsp, labels, path.weight, path.entropy)
        paths.append(path)
    return Route(tuple(paths), allowed_els=route.allowed_els, slice=route.slice), inner
