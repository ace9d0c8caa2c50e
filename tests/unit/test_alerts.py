"""The Prometheus alert rules, judged by promtool."""

import re
import subprocess
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "deploy" / "prometheus"


@pytest.mark.parametrize("arguments", ["check rules alerts.yml", "test rules alerts_test.yml"])
def test_promtool_accepts_the_rules(arguments):
    result = subprocess.run(
        ["promtool", *arguments.split()], cwd=FOLDER, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_is_seen_to_fire():
    alerts = re.findall(r"alert: (\w+)", (FOLDER / "alerts.yml").read_text())
    fired = re.findall(r'alertname="(\w+)"', (FOLDER / "alerts_test.yml").read_text())
    assert set(alerts) == set(fired) != set()
