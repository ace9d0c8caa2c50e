"""The largest program that a configuration can ask for."""

import random

from tests.support.mutation import check_frame, everything, mutated_frames


def test_it_passes_the_verifier_and_forwards():
    router = everything(mark_bit=1, sample_bit=2)
    assert "forward" in {router.fate(data) for data in mutated_frames(random.Random(3), 50)}


def test_the_short_cuts_change_nothing_with_slices_and_services():
    router = everything(mark_bit=1)
    assert "forward" in {
        check_frame(router, data) for data in mutated_frames(random.Random(4), 1500)
    }
