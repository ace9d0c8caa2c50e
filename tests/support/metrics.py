"""Reads a router's metrics as Prometheus would."""

import urllib.request

from prometheus_client.parser import text_string_to_metric_families


def http_get(node, url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with node.entered(), opener.open(url, timeout=60) as reply:
        return reply.read().decode()


def samples(router, name=None, port=9790):
    families = text_string_to_metric_families(http_get(router, f"http://127.0.0.1:{port}/metrics"))
    return [one for family in families for one in family.samples if name in (None, one.name)]


def metric(router, name, **labels):
    """The sum of the samples that have these labels."""
    return sum(one.value for one in samples(router, name) if labels.items() <= one.labels.items())


def scrape(router, port=9790):
    """Every value, by its name and then its labels' values in the order of their names."""
    return {
        (one.name, *(one.labels[name] for name in sorted(one.labels))): one.value
        for one in samples(router, port=port)
    }
