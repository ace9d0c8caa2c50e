"""The labels of a repair, with the ELI/EL pairs that keep an EL readable along it (RFC 8662)."""

from collections.abc import Sequence
from enum import Enum, auto

from eldp.model.labels import IMPLICIT_NULL, Stack, outgoing
from eldp.placement import pairs
from eldp.placement.pairs import NEAREST, Positions
from eldp.signalling.isis.tilfa.detours import Detours, Segment


class Below(Enum):
    """What lies below the label that a repair protects."""

    PUSHED_PAIR = auto()
    """At the ingress of a capable prefix: the FEC's own pair."""
    CARRIED_PAIR = auto()
    """In transit to a capable prefix: the pair of its ingress, unless a segment list is between."""
    SEGMENTS = auto()
    """Below an adjacency SID: the rest of a segment list, whose EL may be at any depth."""
    NO_PAIR = auto()
    """The prefix is not capable."""


class Stacks:
    """Places the pairs once for all the prefixes that share a repair list."""

    def __init__(self, detours: Detours, msd: int) -> None:
        self._detours, self._msd = detours, msd
        self._placed: dict[tuple[tuple[Segment, ...], bool, Below], Positions] = {}

    def of(self, segments: tuple[Segment, ...], label: int, below: Below) -> Stack:
        """`label` is the protected SID as the repair's end expects it. The labels fit the MSD."""
        key = segments, label != IMPLICIT_NULL, below
        if key not in self._placed:
            self._placed[key] = self._place(*key)
        positions = self._placed[key]
        stack: Stack = ()
        for position, each in enumerate([segment.label for segment in segments] + [label]):
            stack += outgoing(each, pair=position in positions)
        return stack

    def _place(self, segments: tuple[Segment, ...], labelled: bool, below: Below) -> Positions:
        """The protected SID takes the position after the segments, even if it has no label."""
        last = len(segments)
        budget = (self._msd - last - labelled) // 2
        covers = [
            [0] * at + self._covers(segments, at, labelled, below) for at in range(len(segments))
        ]
        carried = below is Below.CARRIED_PAIR
        paired = carried or below is Below.PUSHED_PAIR
        capable = [segment.capable for segment in segments] + [paired]
        if segments and not labelled and below is not Below.SEGMENTS:
            capable[-2] = False  # it ends at the prefix, whose own flag decides
        covers.append([0] * (last + 1))
        positions = pairs.optimal(covers, capable, budget + carried, keep_last=paired)
        return positions[:-1] if carried else positions

    def _covers(
        self, segments: Sequence[Segment], at: int, labelled: bool, below: Below
    ) -> list[int]:
        """What a pair is worth to one segment, at each position from right below it.

        Any router may have a LAG or a slice, and so wants to read the EL that it would have read.
        But one that is known to choose outweighs them all, and never relies on a carried pair.
        """
        detours, segment = self._detours, segments[at]
        network = detours.network
        start, choosers = network.bits[segment.start], detours.choosers(segment)
        crossed = detours.between(segment.start, [segment.end]) if segment.routed else start
        wanting = 0 if below is Below.NO_PAIR else crossed
        buried = start if at and not segments[at - 1].popped_early else 0
        depths = [NEAREST + distance for distance in range(len(segments) - at)]
        covers: list[int] = []
        for depth in (*depths, depths[-1] + labelled):
            readers = network.reading(depth) & ~buried | network.reading(depth + 1) & buried
            if below is Below.CARRIED_PAIR and len(covers) == len(depths):
                readers &= ~choosers
            weight = (readers & choosers).bit_count() * len(network.bits) * len(segments)
            covers.append(weight + (readers & wanting).bit_count())
        return covers
