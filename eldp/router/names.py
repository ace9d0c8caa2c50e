"""Finds what an operator has named. A name that does not exist is an error."""

from eldp.config.reader import suggest
from eldp.errors import ConfigError
from eldp.model.forwarding import Port
from eldp.router.core import Core


def port_named(node: Core, name: str) -> Port:
    ports = {port.name: port for port in node.dataplane.ports.all.values()}
    if port := ports.get(node.host.own_names().get(name, name)):
        return port
    raise ConfigError(f"{name} is not one of this router's interfaces; {suggest(name, ports)}")
