"""The fuzzer's starting inputs, and those that once broke a parser, are all taken calmly."""

import pytest

from tests.fuzz import FINDINGS
from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_seeds_their_truncations_and_past_findings_raise_only_the_parsers_own_error(name):
    run, seeds = TARGETS[name]
    inputs = [seed[: len(seed) * tenths // 10] for seed in seeds() for tenths in (10, 9, 5, 0)]
    inputs += [file.read_bytes() for file in FINDINGS.glob(f"{name}/*")]
    assert inputs and [run(data) for data in inputs] == [None] * len(inputs)
