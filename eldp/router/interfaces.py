"""Works out, from the configuration and the host, where the program runs and how frames leave."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from ipaddress import IPv4Address

from eldp.config.load import Config
from eldp.config.reader import suggest
from eldp.model.forwarding import Port, Role, Stacked
from eldp.model.host import Host
from eldp.model.interface import Interface, find_interface
from eldp.model.prefix import Address
from eldp.model.slices import Slicing
from eldp.router.settings import slicing_of
from eldp.steps import Steps, pieces


@dataclass(frozen=True)
class Assignment:
    """What the configuration makes of an interface."""

    role: Role
    vrf: str | None = None
    control_word: bool = False
    flow_label: bool = False
    spread: tuple[int, ...] = ()

    def applied_to(self, port: Port, slicing: Slicing) -> Port:
        return replace(port, **vars(self), rules=slicing.rules_for(port.name, port.vlan))


def assignments(config: Config) -> dict[str, Assignment]:
    node, customers = config.node, config.routes.customers
    listed = {name: Assignment(Role.EDGE) for name in node.edge}
    listed |= {name: Assignment(Role.CORE, spread=node.spread.get(name, ())) for name in node.core}
    for name, one in customers.items():
        role = Role.CIRCUIT if one.circuit else Role.VRF
        listed[name] = Assignment(role, one.table, one.control_word, one.flow_label)
    # A slice that matches a VLAN opens that tag on the edge ports. What is listed wins.
    tags = {
        f"{name}.{vlan}": listed[name]
        for rule in slicing_of(config).rules
        for vlan in rule.vlans
        for name in rule.interfaces or node.edge
        if name in node.edge and name not in customers and "." not in name
    }
    return tags | listed


def within_vrfs(
    assigned: Mapping[str, Assignment], vrfs: Mapping[str, str]
) -> dict[str, Assignment]:
    """Makes each edge port that `vrfs` names a port of that VRF."""
    return {
        name: Assignment(Role.VRF, vrfs[name]) if one.role is Role.EDGE and name in vrfs else one
        for name, one in assigned.items()
    }


def ports(host: Host, assigned: Mapping[str, Assignment], slicing: Slicing) -> Iterator[Port]:
    for name, assignment in assigned.items():
        if (interface := find_interface(host, name)) and interface.link.ethernet:
            for device in interface.devices:
                port = Port(name, assignment.role, device.index, interface.link.mac, interface.vlan)
                port = replace(port, stacked=frozenset(_stacked(host, name, interface)))
                yield assignment.applied_to(port, slicing)


def _stacked(host: Host, name: str, interface: Interface) -> Iterator[Stacked]:
    for link in host.customers.stacked.get(name, ()):
        if link.kind != "vrf":
            yield Stacked(link.mac, interface.vlan, joined=True)
    for link in host.customers.apart.get(name, ()):
        if not link.vlan:
            yield Stacked(link.mac, interface.vlan, joined=False)
        elif not interface.vlan:
            yield Stacked(bytes(6), link.vlan, joined=False)


def owners(host: Host) -> Iterator[tuple[IPv4Address, set[str | None]]]:
    """If there are VRFs: each IPv4 address of the host, with the tables that have it."""
    vrf_of = host.customers.vrf_of
    for address, names in host.links.addresses.items() if host.private else ():
        if isinstance(address, IPv4Address):
            known = (name for name in names if name in vrf_of or host.is_global(host.links[name]))
            tables = set(map(vrf_of.get, known))
            if tables or not host.private.isdisjoint(names):
                yield address, tables


def check_against_host(config: Config, host: Host, running: Config | None) -> Steps[None]:
    """Refuses a missing interface or subnet, unless the running configuration names it too."""
    known = {name for _, _, name in running.routes.interfaces} if running else set()
    for table, key, name in config.routes.interfaces:
        yield None
        interface = find_interface(host, name)
        if interface is None and name not in known:
            usable = [link.name for link in host.links.values() if link.ethernet]
            raise table.error(key, f"no such interface; {suggest(name, usable)}", name)
        if interface and not interface.link.ethernet:
            raise table.error(key, "not an Ethernet interface; name one that is", name)
        if interface and (bond := host.link_at(interface.trunk.master)) and bond.kind == "bond":
            raise table.error(key, f"a member of a bond; name {bond.name} instead", name)
    gateways = set[Address | None]()
    for piece in pieces(running.routes.gateways if running else ()):
        gateways.update(path.via for _, path in piece)
        yield None
    for table, path in config.routes.gateways:
        yield None
        if path.via and path.via not in gateways:
            gateways.add(path.via)
            if host.owns(path.via):
                raise table.error("via", "this router's own address; give the neighbour's")
            if host.link_towards(path.via) is None and not _may_get_subnet(config, host, path.via):
                raise table.error("via", "on no connected subnet; correct it, or add dev")


def _may_get_subnet(config: Config, host: Host, via: Address) -> bool:
    """A network manager gives a link its address only once it has carrier."""
    for name in (*config.node.core, *config.node.edge):
        if interface := find_interface(host, name):
            link = interface.link
            versions = {own.version for own in link.addresses if not own.is_link_local}
            if via.version not in versions and not (link.up and versions):
                return True
    return False
