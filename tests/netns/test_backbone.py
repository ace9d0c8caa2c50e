"""`eldp lab run` on a real backbone, against the loads that TopoHub publishes for it."""

import pytest

from bench.backbones import run_backbone


@pytest.mark.timeout(600)
def test_polska_loses_nothing_and_loads_each_link_within_2_points_of_ideal_ecmp():
    sent, lost, deviations = run_backbone("polska", 2000)
    assert (sent, lost, len(deviations)) == (12 * 11 * 2000, 0, 36)
    assert max(deviations) <= 2
