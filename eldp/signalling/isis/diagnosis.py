"""What keeps an adjacency down or useless, in words for the operator."""

from collections.abc import Iterator, Mapping

from eldp.config.isis import Network
from eldp.signalling.isis import authentication
from eldp.signalling.isis.adjacency import Adjacency, Heard
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.contents import Code, State, is_narrow
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.families import IPV6_UNICAST, STANDARD, topology_of
from eldp.signalling.isis.lan import Lan
from eldp.signalling.isis.pdus import LLC

_HANDSHAKE = 5
_PATIENCE = 20
"""Seconds that a sound neighbour may need to be elected, or to send its LSP."""


def of_circuit(circuit: Circuit, now: float) -> Iterator[str]:
    """Each problem, with its remedy after a semicolon."""
    interface, link = circuit.interface, circuit.link
    if interface.network is Network.BROADCAST and not isinstance(circuit, Lan):
        yield "it is point-to-point, since 255 LANs use up the pseudonode numbers; have fewer"
    if link and not circuit.adjacencies and now > circuit.silent_since + interface.hold_time:
        remedy = f"check that the neighbour runs IS-IS, with an MTU of no more than {link.mtu}"
        yield f"no hello arrives; {remedy}"


def of_adjacency(
    circuit: Circuit, adjacency: Adjacency, databases: Mapping[int, Database], now: float
) -> list[str]:
    """Likewise."""
    problems = []
    if (refusal := circuit.refusals.get(adjacency.mac)) and now >= refusal.shown_from:
        problems.append(refusal.problem)
    if heard := adjacency.heard:
        problems += _of_handshake(circuit, adjacency, heard, now)
        problems += _of_addresses(circuit, adjacency)
    if circuit.is_suspect(adjacency):
        problems.append(
            "BFD with it has failed, so it carries no routes; check the link and its BFD"
        )
    for level in sorted(adjacency.levels) if adjacency.state is State.UP else ():
        problems += _of_flooding(circuit, adjacency, databases[level], now)
    return list(dict.fromkeys(problems))


def _of_handshake(
    circuit: Circuit, adjacency: Adjacency, heard: Heard, now: float
) -> Iterator[str]:
    interface, waiting = circuit.interface, now - adjacency.since
    stuck = adjacency.state is not State.UP and waiting > max(
        2 * interface.hello_interval, _HANDSHAKE
    )
    padded = any(tlv.code == Code.PADDING for tlv in heard.hello.tlvs)
    smaller = padded and heard.size < circuit.room - 1  # padding may fall one octet short
    if smaller and (stuck or heard.size < circuit.config.lsp_mtu):
        sizes = f"{heard.size + len(LLC)}, and this interface's {circuit.room + len(LLC)}"
        yield f"its MTU is {sizes}; give both ends one MTU"
    elif stuck and authentication.is_signed(heard.hello) and not interface.keys:
        yield "it signs its hellos, and this interface has no key; set authentication"
    elif stuck:
        yield "it does not take this router's hellos; check its MTU, key and kind of network"
    others = (each for each in circuit.adjacencies if each.mac != adjacency.mac)
    if any(each.system_id == adjacency.system_id for each in others):
        yield "another router on this LAN has the same system ID; give each its own net"


def _of_addresses(circuit: Circuit, adjacency: Adjacency) -> Iterator[str]:
    config, said, gateways = circuit.config, adjacency.said, circuit.gateways(adjacency)
    shared = config.versions & said.versions
    if not shared:
        yield "it routes none of this router's families; give both ends one"
    for version in sorted(shared):
        theirs = IPV6_UNICAST if version == 6 and IPV6_UNICAST in said.topologies else STANDARD
        if theirs != topology_of(config, version):
            yield "it has IPv6 in another topology; set multi_topology alike at both ends"
        elif not gateways:
            yield f"it has no IPv{version} address on this link; give it one"
    own = circuit.link.addresses if circuit.link else ()
    subnets = [
        str(each.network) for each in own if each.version == 4 and each.network.prefixlen < 32
    ]
    if subnets and 4 in gateways and not circuit.is_on_link(gateways[4]):
        yield f"its address {gateways[4]} is outside the subnet {subnets[0]}; correct one of them"


def _of_flooding(
    circuit: Circuit, adjacency: Adjacency, database: Database, now: float
) -> Iterator[str]:
    config, level, failed = circuit.config, database.level, adjacency.unauthentic_at
    overdue = now > adjacency.since + _PATIENCE
    fragments = list(database.fragments(adjacency.system_id + b"\0"))
    if failed is not None and now < failed + 3 * config.csnp_interval:
        yield "its LSPs or SNPs fail authentication; have it sign both, with this router's key"
    elif not fragments and overdue:
        yield f"it sends no LSP in level {level}; check its key for LSPs, and its MTU"
    if not config.keys and any(authentication.is_signed(record.lsp) for record in fragments):
        yield "it signs its LSPs, and this router has no key; set authentication"
    if is_narrow([record.contents for record in fragments]):
        yield "it advertises only narrow metrics; set its metric style to wide"
    if isinstance(circuit, Lan) and not circuit.pseudonode(level) and overdue:
        yield f"the LAN has no DIS in level {level}; check that all its routers hear each other"
