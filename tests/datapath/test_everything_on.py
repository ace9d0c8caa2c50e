"""The largest program that a configuration can ask for."""

import random

from tests.support.mutation import check_frame, everything, mutated_frames


def test_it_passes_the_verifier_and_forwards():
    router = everything(mark_bit=1, sample_bit=2)
    assert "forward" in {router.fate(data) for data in mutated_frames(random.Random(3), 50)}


def test_the_short_cuts_change_nothing_with_slices_and_services():
    router, rng = everything(mark_bit=1), random.Random(4)
    for port, count in (("core0", 1200), ("ac0", 200), ("ac1", 200)):
        router.receive_on(port)
        assert "forward" in {check_frame(router, data) for data in mutated_frames(rng, count)}
