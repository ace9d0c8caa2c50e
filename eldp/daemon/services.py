"""Which services a configuration needs. A service's module is imported only then."""

import importlib
from collections.abc import Callable, Iterator

from eldp.config.load import Config
from eldp.node.service import Service


def _has(section: str) -> Callable[[Config], bool]:
    return lambda config: section in config.sections


def _always(config: Config) -> bool:
    return True


_SERVICES: dict[str, Callable[[Config], bool]] = {
    "eldp.node.host_traffic:HostTraffic": lambda config: config.node.host_traffic,
    "eldp.node.carrier:CarrierWatch": lambda config: config.node.carrier_poll_ms > 0,
    "eldp.oam.exceptions:Exceptions": _always,
}
"""In the order in which they are configured."""


def _load(name: str) -> type[Service]:
    module, _, attribute = name.partition(":")
    kind: type[Service] = getattr(importlib.import_module(module), attribute)
    return kind


def needed_by(config: Config) -> list[type[Service]]:
    return [_load(name) for name, needed in _SERVICES.items() if needed(config)]


def every_service() -> Iterator[type[Service]]:
    return map(_load, _SERVICES)
