"""Draws a plan, or the loads of a lab, in Graphviz's DOT language."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from eldp.model.topology import Link, Topology
from eldp.placement import loads
from eldp.placement.plan import Hop, Plan

_WHOLE_UP_TO = 40
"""Of a topology with more routers than this, only the path is drawn."""
_BLUE, _GREY, _GREEN, _RED = "#1f6fb2", "#b0b0b0", "#b7e4c7", "#f4a6a0"


def draw_plan(plan: Plan) -> str:
    topology, used = plan.graph.topology, loads.of_plan(plan)
    hops: dict[str, list[Hop]] = defaultdict(list)
    for hop in plan.hops():
        hops[hop.router].append(hop)
    on_path = {name for link in used for name in (link.source, link.target)}
    shown = [n for n in topology.routers if n in on_path or len(topology.routers) <= _WHOLE_UP_TO]
    ids = {name: f"n{number}" for number, name in enumerate(shown)}
    lines = [
        _statement(ids[name], **_router(plan, name, hops[name], name in on_path)) for name in shown
    ]
    for link in used:
        style = {"label": link.name or "LAG" * link.lag, "penwidth": 1.5 * min(link.width, 3)}
        lines.append(_edge(ids, link, color=_BLUE, **style))
    taken = {(frozenset((link.source, link.target)), link.name) for link in used}
    for link in topology.links[::2]:
        ends = frozenset((link.source, link.target))
        if ends <= ids.keys() and (ends, link.name) not in taken:
            lines.append(_edge(ids, link, color=_GREY, dir="none", label=link.name))
    return _graph("  ".join(plan.stack), lines)


def draw_loads(
    topology: Topology, measured: Mapping[Link, float], ideal: Mapping[Link, float]
) -> str:
    """Both are in per cent of the busiest link's ideal load."""
    ids = {name: f"n{number}" for number, name in enumerate(topology.routers)}
    lines = [_statement(ids[name], label=name) for name in ids]
    for link, load in measured.items():
        wanted = ideal.get(link, 0.0)
        colour = "#c0392b" if abs(load - wanted) > 5 else _BLUE if load else _GREY
        width = f"{0.5 + min(load, 200) / 25:.1f}"
        label = f"{load:.0f} ({wanted:.0f})"
        lines.append(_edge(ids, link, label=label, color=colour, penwidth=width))
    return _graph("Load (and ideal ECMP), in per cent of the busiest link's ideal", lines)


def _router(plan: Plan, name: str, hops: list[Hop], on_path: bool) -> dict[str, object]:
    erld = plan.graph.topology.routers[name].erld
    label = [name, f"MSD {plan.msd}" if name == plan.head else _erld(erld)]
    needy = [hop for hop in hops if hop.needs]
    label += (
        f"{'' if hop.reads else 'un'}covered: {f'EL at {hop.depth}' if hop.depth else 'no EL'}"
        for hop in needy
    )
    fill = "white" if not needy else _GREEN if all(hop.reads for hop in needy) else _RED
    ink = "black" if on_path else _GREY
    return {"label": "\n".join(label), "fillcolor": fill, "color": ink, "fontcolor": ink}


def _erld(erld: int | None) -> str:
    return "no ELC" if erld is None else f"ERLD {erld}"


def _graph(title: str, lines: Iterable[str]) -> str:
    font = {"fontname": "sans-serif", "fontsize": 11}
    head = [
        _statement("graph", rankdir="LR", label=title, **font),
        _statement("node", shape="box", style="rounded,filled", fillcolor="white", **font),
        _statement("edge", **font),
    ]
    return "digraph {\n" + "".join(f"  {line}\n" for line in (*head, *lines)) + "}\n"


def _edge(ids: Mapping[str, str], link: Link, **attributes: object) -> str:
    return _statement(f"{ids[link.source]} -> {ids[link.target]}", **attributes)


def _statement(subject: str, **attributes: object) -> str:
    listed = ", ".join(f'{key}="{_escaped(str(value))}"' for key, value in attributes.items())
    return f"{subject} [{listed}]"


def _escaped(text: str) -> str:
    """Graphviz expands both backslash sequences and HTML entities in a quoted label."""
    return text.translate({ord("\\"): "\\\\", ord('"'): '\\"', ord("&"): "&amp;", ord("\n"): "\\n"})
