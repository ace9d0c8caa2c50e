"""The dashboard and the alert rules, against a real Prometheus that scrapes a lab."""

import contextlib
import json
import re
import subprocess
from pathlib import Path
from urllib.parse import urlencode

from eldp.lab import wait_for
from tests.support.metrics import http_get
from tests.support.operations import Fork, repeating

DEPLOY = Path(__file__).parents[2] / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())
RULES = DEPLOY / "prometheus" / "alerts.yml"


class Prometheus:
    def __init__(self, node, targets):
        self._node = node
        job = {"job_name": "eldp", "static_configs": [{"targets": targets}]}
        settings = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(RULES)],
            "scrape_configs": [job],
        }
        (node.folder / "prometheus.yml").write_text(json.dumps(settings))
        node.spawn(
            "prometheus",
            f"--config.file={node.folder}/prometheus.yml",
            f"--storage.tsdb.path={node.folder}/data",
            "--web.listen-address=127.0.0.1:9090",
            stderr=subprocess.DEVNULL,
        )
        wait_for(self._is_ready, "Prometheus", timeout=120)

    def _is_ready(self):
        with contextlib.suppress(OSError):
            return http_get(self._node, "http://127.0.0.1:9090/-/ready")

    def get(self, endpoint, **parameters):
        url = f"http://127.0.0.1:9090/api/v1/{endpoint}?{urlencode(parameters)}"
        return json.loads(http_get(self._node, url))["data"]

    def query(self, expression):
        return self.get("query", query=expression)["result"]


def test_every_query_of_the_dashboard_and_every_rule_finds_its_series(lab):
    fork, monitor = Fork(lab), lab.host("monitor")
    settings = {fork.ingress: fork.settings(), fork.egress: fork.egress_settings()}
    targets = [f"{lab.link(router, monitor)[0].address}:9790" for router in settings]
    for configuration, target in zip(settings.values(), targets, strict=True):
        configuration["metrics"] = {"listen": target}
    lab.start(settings)
    prometheus = Prometheus(monitor, targets)
    near, far = fork.links[0]
    unknown_label = far.mac + near.mac + b"\x88\x47" + (999 << 12 | 0x140).to_bytes(4) + bytes(46)

    def answer(expression):
        near.node.inject(near.dev, unknown_label)
        variables = {"$instance": "|".join(targets), "$__rate_interval": "1m"}
        return prometheus.query(re.sub(r"\$\w+", lambda name: variables[name[0]], expression))

    answers = {}
    with fork.flows() as traffic, repeating(traffic, [0] * 10):
        wait_for(lambda: answer("eldp_group_imbalance_ratio > 0.99"), "one flow's imbalance")
        for panel in DASHBOARD["panels"]:
            (target,) = panel["targets"]
            series = wait_for(lambda t=target: answer(t["expr"]), panel["title"])
            answers[panel["title"]] = series
            legend = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")))
            assert all(legend <= one["metric"].keys() for one in series), panel["title"]
    assert [one["metric"]["reason"] for one in answers["Drops by reason"]] == ["unknown_label"]
    assert answers["Paths down"][0]["value"][1] == "0"

    (variable,) = (v for v in DASHBOARD["templating"]["list"] if v["type"] == "query")
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    assert set(prometheus.get(f"label/{label}/values", **{"match[]": metric})) == set(targets)

    (group,) = prometheus.get("rules")["groups"]
    for rule in group["rules"]:
        assert rule["health"] == "ok", rule
        for selector in re.findall(r"eldp_\w+(?:{.*?})?", rule["query"]):
            wait_for(lambda s=selector: prometheus.query(s), selector)

    def raised():
        return {alert["labels"]["alertname"] for alert in prometheus.get("alerts")["alerts"]}

    fork.ingress.ip(f"link set {near.dev} down")
    wait_for(lambda: "EldpInterfaceDown" in raised(), "the alert")
