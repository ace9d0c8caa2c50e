"""The largest program that a configuration can ask for."""

import random

from tests.support.datapath import FECS, Box, fec, path, spread
from tests.support.mutation import check_frame, mutated_frames


def everything(**slicing):
    sections = {
        "slicing": {"slid_bits": 4, **slicing},
        "slice": [{"id": 1, "match": [{"dscp": list(range(20))}, {"source": "2001:db8::/32"}]}],
        "vrf": [{"name": "blue", "interfaces": "ce1", "label": 100}],
        "pseudowire": [{"dev": "ac0", "in": 101, "paths": [path(0, 30)]}],
        "p2mp": [{"name": "tv", "in": 102, "branches": {"paths": [path(0, 30)]}}],
    }
    labels = {16: None, 17: spread(27), 18: spread(28, "EL"), 19: spread()}
    rows = [fec(spread(30, "EL"), ["198.18.5.0/24", "2001:db8:5::/48"])]
    return Box(rows, labels, sections, erld=32, msd=32, adaptive=True).plain_route(*FECS)


def test_it_passes_the_verifier_and_forwards():
    router = everything(mark_bit=1, sample_bit=2)
    assert "forward" in {router.fate(data) for data in mutated_frames(random.Random(3), 50)}


def test_the_short_cuts_change_nothing_with_slices_and_services():
    router = everything()
    assert "forward" in {
        check_frame(router, data) for data in mutated_frames(random.Random(4), 1500)
    }
