"""Route changes as an arm64 core may see them: between two fences, writes come in any order."""

from itertools import pairwise

import pytest

from eldp import ordering
from eldp.datapath.maps import Array
from tests.support.datapath import fec, path, spread
from tests.support.frames import frame, ip

BEFORE = [fec([path(0, 16)], ["198.18.0.0/16", "2001:db8::/32"])], {100: [path(0, 17)]}
AFTER = {
    "a longer prefix": (BEFORE[0] + [fec([path(1, 18, "EL")])], BEFORE[1]),
    "other paths": ([fec(spread(19, "EL"), BEFORE[0][0]["prefix"])], BEFORE[1]),
    "another next hop for a label": (BEFORE[0], {100: [path(2, 20)]}),
}
FRAMES = frame(ip()), frame(ip(6)), frame(100, ip())


@pytest.mark.parametrize("change", AFTER)
def test_a_packet_sees_the_old_route_or_the_new_whichever_write_is_late(box, monkeypatch, change):
    for routes in (AFTER[change], BEFORE):  # so that no map has to grow
        box.routes(*routes).collect()
    arrays = [one for one in box.dataplane.store.maps.values() if isinstance(one, Array)]
    states = []

    def fence():
        states.append([bytes(one.bytes) for one in arrays])

    def show(state):
        for array, content in zip(arrays, state, strict=True):
            array.bytes[:] = content

    fence()
    old = [box.run(one) for one in FRAMES]
    with monkeypatch.context() as patched:
        patched.setattr(ordering, "fence", fence)
        box.routes(*AFTER[change])
    fence()
    new = [box.run(one) for one in FRAMES]
    assert new != old
    try:
        for earlier, later in pairwise(states):
            show(later)
            for array, was, now in zip(arrays, earlier, later, strict=True):
                for at in range(0, len(now) if was != now else 0, 8):
                    if (late := was[at : at + 8]) != now[at : at + 8]:
                        array.bytes[at : at + 8] = late
                        for one, *allowed in zip(FRAMES, old, new, strict=True):
                            assert box.run(one) in allowed, (array.spec.name, at)
                        array.bytes[at : at + 8] = now[at : at + 8]
    finally:
        show(states[-1])


def test_the_fence_for_arm64_is_at_hand():
    assert ordering.fence_for("aarch64")() is None
