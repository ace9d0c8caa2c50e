"""The rates and the screen of `eldp top`."""

import io

import pytest
from click.testing import CliRunner
from rich.console import Console

from eldp.cli.main import cli
from eldp.cli.rates import Snapshot, rates_between
from eldp.cli.top_screen import screen


def path(dev, packets):
    where = {"via": "198.18.0.1", "dev": dev, "labels": [16002, "EL"], "weight": 1, "up": True}
    return where | {"packets": packets, "bytes": 100 * packets, "by_el": packets, "without_el": 0}


def video(packets, name="video"):
    counts = {"packets": packets, "bytes": 100 * packets, "drops": packets // 10}
    return {"slice": 3, "name": name, "dev": "core0", **counts}


def snapshot(at, paths=(), slices=(), name="pe1", **drops):
    return Snapshot(at, {"name": name}, list(paths), [], list(slices), drops, [])


def drawn(rates, height=24):
    console = Console(file=io.StringIO(), width=80)
    console.print(screen(rates, console.width, height))
    return console.file.getvalue()


def test_rates_and_shares_are_of_the_interval_alone():
    rates = rates_between(
        snapshot(10, [path("a", 9000), path("b", 0)], [video(100)], no_route=5, too_big=7),
        snapshot(12, [path("b", 600), path("a", 9200)], [video(300)], no_route=9, too_big=7),
    )
    assert [
        (p["packets_per_second"], p["bits_per_second"], p["share"]) for p in rates["paths"]
    ] == [
        (300, 240_000, 0.75),
        (100, 80_000, 0.25),
    ]
    assert rates["drops_per_second"] == {"no_route": 2}
    assert drawn(rates).splitlines()[-1].split() == ["3", "video", "core0", "100", "80k", "10"]


def test_a_new_path_or_a_counter_that_began_again_shows_no_spike():
    old, new = snapshot(0, [path("a", 500)]), snapshot(1, [path("a", 2), path("b", 10**9)])
    assert [row["packets_per_second"] for row in rates_between(old, new)["paths"]] == [0, 0]


def test_an_egress_shows_what_it_pops_and_sends_on():
    old, new = (snapshot(at)._replace(egress=[path("ce0", 50 * at)]) for at in (1, 2))
    lines = drawn(rates_between(old, new)).splitlines()
    assert " 50 packets/s" in lines[0]
    assert lines[-1].split() == ["ce0", "198.18.0.1", "50", "40k"]


def test_the_busiest_paths_fill_the_screen_and_no_more():
    old = snapshot(0, [path(f"dev{n}", 0) for n in range(100)], [video(0)])
    new = snapshot(1, [path(f"dev{n}", n) for n in range(100)], [video(0)])
    text = drawn(rates_between(old, new))
    assert len(text.splitlines()) == 24
    assert "17 of 100" in text
    assert "dev99" in text
    assert "dev82" not in text


def test_names_stay_text():
    name = "[/bold]\x1b[2J"
    state = {"slices": [video(0, name)], "name": name}
    text = drawn(rates_between(snapshot(0, **state), snapshot(1, **state)))
    assert text.count(r"[/bold]\x1b[2J") == 2


@pytest.mark.parametrize("interval", ["0", "nan", "inf", "soon"])
def test_a_senseless_interval_is_bad_usage(interval):
    assert CliRunner().invoke(cli, ["top", "-i", interval]).exit_code == 2
