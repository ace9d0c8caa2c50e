"""Figures 2 to 7 of RFC 6790, with the stack on every link checked against the figure."""

import pytest

from eldp.lab import Lab
from eldp.model.labels import ELI
from tests.support import tshark
from tests.support.networks import Line, drops

TL4, TL3, TL2, TL0, AL, L4, L3, RN = 1004, 1003, 1002, 1000, 24000, 2004, 2003, 3000
EL = "EL"
SWAPS = [(TL4, [TL3]), (TL3, [TL2])]

# What X pushes; what A, B and W do; what Y pops; the stacks on X-A, A-B, B-W and W-Y.
FIGURES = {
    2: ([TL4, EL], [*SWAPS, (TL2, [TL0])], [TL0], [[tl, ELI, EL] for tl in (TL4, TL3, TL2, TL0)]),
    3: ([TL4], [*SWAPS, (TL2, [TL0])], [TL0], [[TL4], [TL3], [TL2], [TL0]]),
    4: (
        [TL4, EL],
        [*SWAPS, (TL2, [3])],
        [],
        [[TL4, ELI, EL], [TL3, ELI, EL], [TL2, ELI, EL], [ELI, EL]],
    ),
    5: ([TL4, AL], [*SWAPS, (TL2, [3])], [AL], [[TL4, AL], [TL3, AL], [TL2, AL], [AL]]),
    6: (
        [TL4, EL, AL],
        [*SWAPS, (TL2, [3])],
        [AL],
        [[TL4, ELI, EL, AL], [TL3, ELI, EL, AL], [TL2, ELI, EL, AL], [ELI, EL, AL]],
    ),
    7: (
        [L4, EL],
        [(L4, [RN, L3]), (RN, [3]), (L3, [3])],
        [],
        [[L4, ELI, EL], [RN, L3, ELI, EL], [L3, ELI, EL], [ELI, EL]],
    ),
}


@pytest.fixture(scope="module")
def line():
    with Lab() as lab:
        yield Line(lab, [1, 1, 1, 1], names="XABWY", tap=True).start()


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("figure", FIGURES)
def test_figure(line, figure, version, tmp_path):
    pushed, switched, popped, stacks = FIGURES[figure]
    prefixes = [line.sink.address, line.sink.address6]
    line.settings[line.first]["fec"] = [{"prefix": prefixes, "paths": line.paths(0, *pushed)}]
    for hop, (label, out) in enumerate(switched, 1):
        line.settings[line.routers[hop]]["label"] = [{"in": label, "paths": line.paths(hop, *out)}]
    line.settings[line.last]["label"] = [{"in": label, "pop": True} for label in popped]
    line.reload()
    captures = [near.capture() for ((near, _),) in line.hops]
    with line.sink.capture() as arrived:
        assert line.delivers(20, version)
    assert {f.ip.ttl for f in arrived.frames() if f.ip and f.ip.protocol == 17} == {64 - 5}
    els = []
    for hop, (capture, expected) in enumerate(zip(captures, stacks, strict=True)):
        capture.close()
        frames = capture.labelled()
        els.append([frame.labels[expected.index(EL)] for frame in frames if EL in expected])
        assert len(frames) == 20 and {frame.stack[0].ttl for frame in frames} == {63 - hop}
        for frame, el in zip(frames, els[-1] or [None] * 20, strict=True):
            assert frame.labels == [el if label == EL else label for label in expected]
    assert all(sorted(found) == sorted(els[0]) for found in els)
    assert len(set(els[0])) >= 18 * (EL in pushed)
    assert not any(map(drops, line.routers))
    if version == 4 and figure == 6:
        rows = tshark.fields(captures[0].save(tmp_path / "xa.pcap"), "mpls && udp", "mpls.label")
        assert [list(map(int, row["mpls.label"])) for row in rows] == [
            f.labels for f in captures[0].labelled()
        ]
