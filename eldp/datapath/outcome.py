"""What the program says that it does with a frame."""

from dataclasses import dataclass

from eldp.datapath.paths import PathKey


@dataclass(frozen=True)
class Outcome:
    verdict: str
    """Either "forward", "replicate", "kernel", or the name of a drop or a punt."""
    frame: bytes
    """As it leaves."""
    dropped: bool
    entropy: int | None
    """The EL that chose the path: read from the packet, or computed for it."""
    basis: str | None
    """Where `entropy` came from: "el", "flow" or "labels"."""
    el_position: int | None
    bucket: int | None
    path: PathKey | None
    member: PathKey | None
    """The bond's member, if the path is on a bond."""
    ifindex: int
    excess: int
    """By how many bytes it is too big."""
    priority: int
