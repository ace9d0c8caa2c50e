"""Says in words how good a plan is, and what would cover the rest."""

from collections.abc import Iterator

from eldp.placement.pairs import NEAREST
from eldp.placement.plan import Hop, Plan


def advice(plan: Plan, best: Plan) -> Iterator[str]:
    """`best` is the same list, placed with no MSD."""
    hops = [pair for pair in zip(plan.hops(), best.hops(), strict=True) if pair[0].needs]
    if not hops:
        yield "No router after the head end has a choice to make."
        return
    what = "Routers that read the slice ID" if plan.sliced else "Choice points covered"
    yield f"{what}: {sum(hop.reads for hop, _ in hops)} of {len(hops)}."
    left_out = (hop.router for hop, ideal in hops if ideal.reads and not hop.reads)
    if names := ", ".join(dict.fromkeys(left_out)):
        if best.depth > plan.msd:
            yield f"An MSD of {plan.msd} leaves out {names}; one of {best.depth} would not."
        else:
            yield f"With the default criteria, {names} would be covered within this MSD."
    hopeless = (ideal for hop, ideal in hops if not ideal.reads and not hop.reads)
    yield from dict.fromkeys(f"No MSD covers {hop.router}: {_cause(hop)}." for hop in hopeless)


def _cause(hop: Hop) -> str:
    if hop.erld is None:
        return "it advertises no ERLD"
    if hop.erld < NEAREST:
        return f"an ERLD of {hop.erld} reaches no EL"
    return f"no pair can go within its ERLD of {hop.erld} below {hop.segment}"
