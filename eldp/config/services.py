"""`[[vrf]]`, `[[pseudowire]]` and `[[p2mp]]`."""

from dataclasses import dataclass, replace
from ipaddress import IPv4Address

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.reader import Table, boolean, integer
from eldp.config.routes import TRANSPORT_KEYS, Customer, confined
from eldp.config.signalling import unicast_ipv4
from eldp.model.labels import EL, depth, without_pairs
from eldp.model.prefix import LINK_MULTICAST
from eldp.model.route import CIRCUIT_ROUTE, MAX_PATHS, Action, Path, Route, circuit_table

MAX_VRFS = 4096


@dataclass(frozen=True)
class Pseudowire:
    dev: str
    label: int
    control_word: bool
    flow_label: bool
    route: Route


@dataclass(frozen=True)
class SignalledPseudowire:
    dev: str
    peer: IPv4Address
    pw_id: int
    control_word: bool = False
    """Whether it is preferred."""
    flow_label: bool = False
    """Whether it is offered."""
    entropy: bool = True
    slice: int | None = None


@dataclass(frozen=True)
class ServicesConfig:
    vrfs: tuple[str, ...]
    pseudowires: tuple[Pseudowire, ...]
    p2mp: tuple[str, ...]
    roots_a_tree: bool = False
    signalled: tuple[SignalledPseudowire, ...] = ()


def parse(root: Table, config: Config) -> ServicesConfig:
    rows = root.tables("vrf")
    if len(rows) > MAX_VRFS:
        raise root.error("vrf", f"past the limit of {MAX_VRFS} VRFs", len(rows))
    claims: dict[str, str] = {}
    vrfs = tuple(_vrf(row, config, claims) for row in rows)
    pseudowires, signalled = [], dict[object, SignalledPseudowire]()
    for row in root.tables("pseudowire"):
        if "peer" in row or "pw_id" in row:
            wire = _signalled(row, config, claims)
            if (other := signalled.setdefault((wire.peer, wire.pw_id), wire)) is not wire:
                raise row.error("pw_id", f"{other.dev} has it with this peer; choose another")
        else:
            pseudowires.append(_pseudowire(row, config, claims))
    trees = root.tables("p2mp")
    p2mp = tuple(_p2mp(row, config) for row in trees)
    roots_a_tree = any("prefix" in row for row in trees)
    return ServicesConfig(vrfs, tuple(pseudowires), p2mp, roots_a_tree, tuple(signalled.values()))


def _claim(
    row: Table, key: str, dev: str, customer: Customer, config: Config, claims: dict[str, str]
) -> None:
    node, customers = config.node, config.routes.customers
    if dev in node.core:
        raise row.error(key, "a core interface; a customer's must be another", dev)
    if dev in claims:
        raise row.error(key, f"{claims[dev]} has this interface; choose another", dev)
    trunk = dev.rpartition(".")[0]
    tagged = [name for name in (*node.core, *node.edge, *claims) if name.rpartition(".")[0] == dev]
    if customer.circuit and tagged:
        raise row.error(key, f"would carry the frames of {tagged[0]} too; name one VLAN", dev)
    if trunk in customers and customers[trunk].circuit:
        raise row.error(key, f"{claims[trunk]} carries all of {trunk}; choose another", dev)
    claims[dev], customers[dev] = row.where, customer
    config.routes.interfaces.append((row, key, dev))


def _vrf(row: Table, config: Config, claims: dict[str, str]) -> str:
    row.only("name", "interfaces", "label", "routes")
    name, routes = row.require("name", reader.name), config.routes
    if name in config.defined.setdefault("vrf", set()):
        raise row.error("name", "another VRF has this name; choose another")
    config.defined["vrf"].add(name)
    interfaces = row.each("interfaces", reader.interface)
    for dev in interfaces:
        _claim(row, "interfaces", dev, Customer(name), config, claims)
    if "label" in row:
        routes.claim_label(row, "label", Route(action=Action.VRF, vrf=name))
    for site in row.tables("routes"):
        site.only("prefix", "prefix_file", "via", "dev")
        path = Path(site.require("via", reader.address), site.get("dev", reader.interface, None))
        routes.vrf_routes.append((site, name, route := Route((path,))))
        routes.add_prefixes(site, name, route)
    _confine(name, interfaces, config)
    return name


def _confine(vrf: str, interfaces: tuple[str, ...], config: Config) -> None:
    kept: dict[int, Route] = {}
    for table, name, route in config.routes.vrf_routes:
        if name == vrf:
            paths = tuple(confined(table, path, interfaces) for path in route.paths)
            kept[id(route)] = replace(route, paths=paths)
    fecs = config.routes.fecs.setdefault(vrf, {})
    fecs.update({prefix: kept[id(route)] for prefix, route in fecs.items()})


def _circuit(row: Table, config: Config, claims: dict[str, str]) -> tuple[str, bool, bool]:
    row.only("dev", "in", "peer", "pw_id", "control_word", "flow_label", "slice", *TRANSPORT_KEYS)
    dev = row.require("dev", reader.interface)
    options = row.get("control_word", boolean, False), row.get("flow_label", boolean, False)
    _claim(row, "dev", dev, Customer(circuit_table(dev), True, *options), config, claims)
    return dev, *options


def _signalled(row: Table, config: Config, claims: dict[str, str]) -> SignalledPseudowire:
    dev, control_word, flow_label = _circuit(row, config, claims)
    if key := next((k for k in ("in", *TRANSPORT_KEYS) if k in row and k != "entropy"), None):
        raise row.error(key, "LDP finds the labels and the LSP; remove this, or peer and pw_id")
    config.routes.fecs[circuit_table(dev)] = {}
    return SignalledPseudowire(
        dev=dev,
        peer=row.require("peer", unicast_ipv4),
        pw_id=row.require("pw_id", integer(1, 0xFFFF_FFFF)),
        control_word=control_word,
        flow_label=flow_label,
        entropy=row.get("entropy", boolean, True),
        slice=config.routes.slice_of(row),
    )


def _pseudowire(row: Table, config: Config, claims: dict[str, str]) -> Pseudowire:
    (dev, control_word, flow_label), routes = _circuit(row, config, claims), config.routes
    slice_id = routes.slice_of(row)
    route = Route(routes.transport(row, sliced=slice_id is not None), slice=slice_id)
    for path in route.paths:
        key = "paths" if isinstance(path, Path) else "service_label"
        if path.labels[-1:] in ((), (EL,)):
            raise row.error(key, "the stack must end in the far end's label; add it")
        if depth(path.labels) + flow_label > config.node.msd:
            raise row.error(key, "with the flow label, deeper than the MSD; raise node.msd")
    routes.fecs[circuit_table(dev)] = {CIRCUIT_ROUTE: route}
    action = Action.PSEUDOWIRE_CW if control_word else Action.PSEUDOWIRE
    label = routes.claim_label(row, "in", Route((Path(None, dev),), action))
    return Pseudowire(dev, label, control_word, flow_label, route)


def _p2mp(row: Table, config: Config) -> str:
    row.only("name", "prefix", "in", "branches", "deliver", "leaves", "entropy")
    name, routes, is_root = row.require("name", reader.name), config.routes, "prefix" in row
    if is_root == ("in" in row):
        raise row.error("in", "give prefix at the root, or in elsewhere, and not both")
    if not is_root and (key := next((k for k in ("leaves", "entropy") if k in row), None)):
        raise row.error(key, "only the root pushes pairs; remove it")
    note = _why_no_pairs(row) if is_root else ""
    branches = [
        _branch(table, config, pair=is_root and not note) for table in row.tables("branches")
    ]
    branches += [(_delivery(table, config),) for table in row.tables("deliver")]
    paths = tuple(replace(path, branch=n) for n, branch in enumerate(branches) for path in branch)
    if not 1 <= len(paths) <= MAX_PATHS:
        raise row.error("branches", f"give from 1 to {MAX_PATHS} paths in branches and deliver")
    if len({(path.next_hop, path.labels) for path in paths}) < len(paths):
        raise row.error("branches", "a path is listed twice, and would get two copies; remove one")
    route = Route(paths, Action.REPLICATE, origin=name, note=note)
    if not is_root:
        routes.claim_label(row, "in", route)
    for prefix in row.each("prefix", reader.prefix):
        if any(prefix in special for special in LINK_MULTICAST):
            raise row.error("prefix", "these groups never leave their link; remove it", str(prefix))
        routes.add_prefix(row, None, prefix, route, multicast=True)
    return name


def _why_no_pairs(row: Table) -> str:
    """Every leaf gets the pair, so all must be capable (draft-ietf-mpls-entropy-label-02, 8)."""
    leaves = [leaf.only("name", "elc") for leaf in row.tables("leaves")]
    names = [leaf.require("name", reader.name) for leaf in leaves]
    unable = [
        n for n, leaf in zip(names, leaves, strict=True) if not leaf.get("elc", boolean, False)
    ]
    if not row.get("entropy", boolean, True):
        return "no EL: entropy = false"
    if not leaves:
        return "no EL: the leaves are not listed"
    return f"no EL: not capable: {', '.join(unable)}" if unable else ""


def _branch(table: Table, config: Config, pair: bool) -> tuple[Path, ...]:
    paths = config.routes.paths(table.only("paths"), below=(EL,) if pair else (), entropy=False)
    if not all(without_pairs(path.labels) for path in paths):
        raise table.error("paths", "a branch has no penultimate-hop pop; give each path a label")
    return paths


def _delivery(table: Table, config: Config) -> Path:
    table.only("dev", "via")
    path = Path(table.get("via", reader.address, None), table.require("dev", reader.interface))
    config.routes.interfaces.append((table, "dev", path.next_hop.dev))
    return path
