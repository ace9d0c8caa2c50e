"""Imbalance as it is reported, and as adaptive balancing mends it."""

import pytest

from eldp.features.fairness.service import MAX_SERIES
from eldp.lab import wait_for
from eldp.lab.traffic import FIRST_PORT
from eldp.rib.buckets import imbalance
from tests.support.metrics import samples
from tests.support.operations import Fork, repeating


def spread(fork, traffic, flows):
    """How many of the flows each path takes."""
    before = fork.packets()
    assert traffic.send(flows, timeout=30) == 0
    return [now - was for now, was in zip(fork.packets(), before, strict=True)]


def flows_on_first_path(fork, traffic, count):
    """Each in a bucket of its own."""
    ends = {"src": str(fork.source.address), "dst": str(fork.destination.address)}
    flows = {}
    for flow in range(100):
        answer = fork.ingress.request(
            "explain", **ends, sport=FIRST_PORT + flow, dport=traffic.port
        )
        if answer["path"]["dev"] == fork.links[0][0].dev:
            flows[answer["bucket"]] = flow
    return list(flows.values())[:count]


def measured_group(router):
    return wait_for(lambda: [g for g in router.show("groups") if g["imbalance"] is not None])[0]


def test_rfc6790_9_imbalance_is_reported_against_the_weights_of_paths_that_are_up(lab):
    fork = Fork(lab, paths=3)
    fork.start(fork.settings(weights=(1, 1, 2)))
    (idle,) = fork.ingress.show("groups")
    assert (idle["weights"], idle["imbalance"], idle["bits_per_second"]) == ([1, 1, 2], None, 0)

    def shows(excess, shares, within):
        def matches():
            group = measured_group(fork.ingress)
            figures = [group["imbalance"], *group["shares"]]
            return figures == pytest.approx([excess, *shares], abs=within)

        return matches

    with fork.flows() as traffic:
        with repeating(traffic, flows_on_first_path(fork, traffic, 1) * 50):
            wait_for(shows(3, [1, 0, 0], within=0), "four times the path's share")
            (sample,) = samples(fork.ingress, "eldp_group_imbalance_ratio")
            assert sample.value == pytest.approx(3)
            assert sample.labels["group"] == idle["group"]
        assert samples(fork.ingress, "eldp_adaptive_moves_total")[0].value == 0

        fork.ingress.ip(f"link set {fork.links[1][0].dev} down")
        wait_for(lambda: fork.ingress.show("groups")[0]["weights"] == [1, 0, 2])
        with repeating(traffic, range(5000), size=100):
            wait_for(shows(0, [1 / 3, 0, 2 / 3], within=0.08), "even shares of the other two")


def test_series_are_bounded_and_go_to_the_busiest_groups(lab):
    fork = Fork(lab)
    settings = fork.settings()
    (busy,) = settings["fec"]
    settings["label"] = [
        {"in": label, "paths": [path | {"labels": [label]} for path in busy["paths"]]}
        for label in range(20_000, 20_000 + 6 * MAX_SERIES)
    ]
    fork.start(settings)
    with fork.flows() as traffic, repeating(traffic, range(50)):
        name = measured_group(fork.ingress)["group"]
        rates = samples(fork.ingress, "eldp_group_bytes_per_second")
        assert len(rates) == MAX_SERIES
        assert [sample.labels["group"] for sample in rates if sample.value] == [name]
    del settings["fec"], settings["label"]
    fork.ingress.reload(settings)
    assert fork.ingress.show("groups") == []


def test_adaptive_balancing_evens_a_skewed_load_and_loses_nothing(lab):
    fork = Fork(lab)
    fork.start(fork.settings(adaptive=True))

    def moves():
        return samples(fork.ingress, "eldp_adaptive_moves_total")[0].value

    with fork.flows() as traffic:
        large = flows_on_first_path(fork, traffic, 8)
        assert imbalance(spread(fork, traffic, large), (1, 1)) == 1
        with repeating(traffic, large * 8):
            wait_for(lambda: moves() >= 4, "four moves", timeout=120)
        assert (spread(fork, traffic, large), moves()) == ([4, 4], 4)

        fork.ingress.stop()
        fork.ingress.start()
        assert spread(fork, traffic, large) == [4, 4]
        fork.ingress.reload(fork.settings(adaptive=False))
        assert spread(fork, traffic, large) == [8, 0]
