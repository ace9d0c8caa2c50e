"""Metric families in one line each, for the core and for services."""

from collections.abc import Iterable, Mapping
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric

Samples = Mapping[Any, float]
"""By the tuple of their label values."""


def counter(name: str, text: str, labels: Iterable[str], samples: Samples) -> Metric:
    return _filled(CounterMetricFamily(f"eldp_{name}", text, labels=list(labels)), samples)


def gauge(name: str, text: str, labels: Iterable[str], samples: Samples) -> Metric:
    return _filled(GaugeMetricFamily(f"eldp_{name}", text, labels=list(labels)), samples)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, samples: Samples) -> Metric:
    for values, sample in samples.items():
        family.add_metric(values, sample)
    return family
