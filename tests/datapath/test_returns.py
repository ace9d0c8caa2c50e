"""A path that comes back gets its own flows again, in whatever order the paths came up."""

from tests.support.datapath import CORES, path
from tests.support.frames import frame, ip, pair

FRAMES = [frame(16, *pair(el), ip()).encode() for el in range(16, 516)]


def taken(box):
    return [box.run(data).data[:6] for data in FRAMES]


def test_after_a_loss_of_carrier(box):
    for dev in CORES[1:]:
        box.set_rewrite(dev, carrier=False)
    box.routes(labels={16: [path(n, 17) for n in range(4)]})
    for count in (2, 3, 4):
        box.set_rewrite(CORES[count - 1], carrier=True)
        before = taken(box)
        assert len(set(before)) == count
        for devs in (CORES[:1], CORES[count - 1 : count], CORES[1:count]):
            for carrier in (False, True):
                for dev in devs if count == 4 else devs[:1]:
                    box.set_rewrite(dev, carrier=carrier)
            assert taken(box) == before


def test_after_a_withdrawal(box):
    def announce(*cores):
        box.routes(labels={16: [path(n, 17) for n in cores]})

    for cores in ((3,), (1, 3), (0, 1, 3), range(4)):
        announce(*cores)
    before = taken(box)
    for lost in range(4):
        box.set_rewrite(CORES[lost], carrier=False)
        announce(*(n for n in range(4) if n != lost))
        box.set_rewrite(CORES[lost], carrier=True)
        announce(*range(4))
        assert taken(box) == before
