"""The largest program that a configuration can ask for."""

import random

from tests.fuzz import FINDINGS
from tests.support.mutation import check_frame, everything, mutated_frames


def test_it_takes_a_quarter_of_the_verifiers_limit_at_most_and_forwards():
    router = everything(mark_bit=1, sample_bit=2)
    verified = router.dataplane.program.verified_instructions
    print(f"verified instructions: {verified}")
    assert 0 < verified <= 250_000
    assert "forward" in {router.fate(data) for data in mutated_frames(random.Random(3), 50)}


def test_in_line_and_out_of_line_agree_with_slices_and_services():
    router, rng = everything(mark_bit=1), random.Random(4)
    assert "replicate" in {check_frame(router, f.read_bytes()) for f in FINDINGS.glob("frames/*")}
    for port, count in (("core0", 1200), ("ac0", 200), ("ac1", 200)):
        router.receive_on(port)
        assert "forward" in {check_frame(router, data) for data in mutated_frames(rng, count)}
