"""`[[fec]]` and `[[label]]`: static routes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from eldp.config import reader
from eldp.config.node import NodeConfig
from eldp.config.prefix_files import never_forwarded, read_prefixes, refusal
from eldp.config.reader import Table, boolean, integer
from eldp.errors import ConfigError
from eldp.model import labels as mpls
from eldp.model.labels import EL, Stack
from eldp.model.prefix import MULTICAST, Prefix
from eldp.model.route import MAX_PATHS, MAX_WEIGHT, POP, Over, Path, Route

TRANSPORT_KEYS = ("paths", "segments", "over", "tunnel", "service_label", "entropy")
"""The keys that say which LSP carries a FEC or a service."""
NEXT_HOP_KEYS = ("via", "dev", "labels", "pop_pair", "mac")


@dataclass(frozen=True)
class Policy:
    """A segment list in use. Segment routing offers it to the RIB as the tunnel `name`."""

    segments: tuple[str, ...]
    service_labels: int
    """How many labels go below it."""
    sliced: bool
    table: Table = field(compare=False)

    @property
    def name(self) -> str:
        return " ".join(self.segments) + " +service" * self.service_labels + " sliced" * self.sliced


@dataclass(frozen=True)
class Customer:
    """An interface that belongs to a VRF or to a pseudowire."""

    table: str
    circuit: bool = False
    control_word: bool = False
    flow_label: bool = False


class LabelClaim(NamedTuple):
    """Where the file claims a label, or a block of them."""

    table: Table
    key: str


@dataclass
class StaticRoutes:
    """The routes of a configuration, and what they expect of the host and of other sections."""

    node: NodeConfig
    warn: Callable[[str], None]
    fecs: dict[str | None, dict[Prefix, Route]] = field(default_factory=dict)
    """By VRF; None is the global table."""
    labels: dict[int, Route] = field(default_factory=dict)
    policies: dict[str, Policy] = field(default_factory=dict)
    customers: dict[str, Customer] = field(default_factory=dict)
    vrf_routes: list[tuple[Table, str, Route]] = field(default_factory=list)
    all_sliced: bool = False
    """Whether a slice's `match` may put packets of any route into that slice."""
    interfaces: list[tuple[Table, str, str]] = field(default_factory=list)
    """Each interface that must exist, with the table and key that name it."""
    gateways: list[tuple[Table, Path]] = field(default_factory=list)
    """Each path whose interface must follow from a connected subnet."""
    references: list[tuple[Table, str, object]] = field(default_factory=list)
    """Each use of a `vrf`, `slice` or `tunnel`, for the section that defines them to check."""
    label_claims: dict[int, LabelClaim] = field(default_factory=dict)
    """Each incoming label that the file names. The protocols hand out none of them."""
    label_blocks: dict[range, LabelClaim] = field(default_factory=dict)
    """Likewise, such as the SRGB."""

    def add_fec(self, table: Table) -> None:
        table.only("prefix", "prefix_file", "vrf", "slice", *TRANSPORT_KEYS)
        vrf = table.get("vrf", reader.name, None)
        slice_id = self.slice_of(table)
        route = Route(self.transport(table, sliced=slice_id is not None), slice=slice_id)
        if vrf is not None:
            self.references.append((table, "vrf", vrf))
            self.vrf_routes.append((table, vrf, route))
        self.add_prefixes(table, vrf, route)

    def slice_of(self, table: Table) -> int | None:
        if (slice_id := table.get("slice", integer(0, mpls.MAX_LABEL), None)) is not None:
            self.references.append((table, "slice", slice_id))
        return slice_id

    def add_prefix(
        self, table: Table, vrf: str | None, prefix: Prefix, route: Route, multicast: bool = False
    ) -> None:
        fecs = self.fecs.setdefault(vrf, {})
        is_group = multicast and any(prefix in all_ and prefix != all_ for all_ in MULTICAST)
        if problem := refusal(prefix, fecs) or (not is_group and never_forwarded(prefix)):
            raise table.error("prefix", problem, str(prefix))
        fecs[prefix] = route

    def add_prefixes(self, table: Table, vrf: str | None, route: Route) -> None:
        """Gives `route` to the prefixes that `prefix` and `prefix_file` name."""
        if "prefix" not in table and "prefix_file" not in table:
            raise table.error("prefix", "missing; add prefix or prefix_file")
        fecs = self.fecs.setdefault(vrf, {})
        for prefix in table.each("prefix", reader.prefix):
            self.add_prefix(table, vrf, prefix, route)
        if "prefix_file" in table:
            try:
                count = read_prefixes(table.path("prefix_file"), fecs, route)
            except ConfigError as error:
                raise table.error("prefix_file", str(error)) from None
            if not count:
                self.warn(str(table.error("prefix_file", "lists no prefix")))

    def add_label(self, table: Table) -> None:
        table.only("in", "pop", *TRANSPORT_KEYS)
        if not table.get("pop", boolean, False):
            self.claim_label(table, "in", Route(self.transport(table, switched=True)))
        elif extra := next((key for key in TRANSPORT_KEYS if key in table), None):
            raise table.error(extra, f"a popped label has no paths; remove pop or {extra}")
        else:
            self.claim_label(table, "in", POP)

    def claim_label(self, table: Table, key: str, route: Route) -> int:
        label = table.require(key, reader.label)
        if claim := self.label_claims.get(label):
            owner = claim.table.where
            raise table.error(key, f"duplicate route: {owner} has this label; choose another")
        self.label_claims[label] = LabelClaim(table, key)
        self.labels[label] = route
        return label

    def transport(
        self, table: Table, *, switched: bool = False, sliced: bool = False
    ) -> tuple[Path | Over, ...]:
        """The paths that `TRANSPORT_KEYS` describe."""
        ways = [key for key in ("paths", "segments", "over", "tunnel") if key in table]
        if not ways:
            raise table.error("paths", "missing; add paths, segments, over or tunnel")
        if len(ways) > 1:
            raise table.error(ways[1], f"cannot stand beside {ways[0]}; keep one of them")
        service: Stack = table.each("service_label", reader.label)
        entropy = table.get("entropy", boolean, True)
        if "paths" in table:
            return self.paths(table, below=service, switched=switched, entropy=entropy)
        if "over" in table:
            return (Over(table.require("over", reader.address), service, entropy=entropy),)
        if "tunnel" in table:
            name = table.require("tunnel", reader.name)
            self.references.append((table, "tunnel", name))
            return (Over(name, service, entropy=entropy),)
        policy = Policy(table.each("segments", reader.name), len(service), sliced, table)
        if not policy.segments:
            raise table.error("segments", 'empty; add a segment, such as "node:D"')
        self.policies.setdefault(policy.name, policy)
        return (Over(policy.name, service, entropy=entropy),)

    def paths(
        self, table: Table, *, below: Stack = (), switched: bool = False, entropy: bool = True
    ) -> tuple[Path, ...]:
        rows = table.tables("paths")
        if not 1 <= len(rows) <= MAX_PATHS:
            raise table.error("paths", f"must list from 1 to {MAX_PATHS} paths")
        paths: dict[object, Path] = {}
        for row in rows:
            row.only(*NEXT_HOP_KEYS, "weight", "backup")
            path = self._path(table, row, below, switched, entropy)
            if spare := row.table("backup") if "backup" in row else None:
                spare.only(*NEXT_HOP_KEYS)
                backup = self._path(table, spare, below, switched, entropy)
                if backup.next_hop == path.next_hop:
                    raise spare.error("via", "the path's own next hop; name another")
                path = replace(path, backup=backup)
            if paths.setdefault((path.next_hop, path.labels), path) is not path:
                raise row.error("via", "the same path twice; keep one, and raise its weight")
        return tuple(paths.values())

    def _path(self, table: Table, row: Table, below: Stack, switched: bool, entropy: bool) -> Path:
        stack = _stack(row)
        stack = (stack if entropy else mpls.without_pairs(stack)) + below
        if mpls.depth(stack) > self.node.msd:
            raise row.error(
                "labels",
                f'{mpls.depth(stack)} labels ("EL" counts as two) are deeper than the MSD of '
                f"{self.node.msd}; shorten the stack or raise node.msd",
            )
        via = row.require("via", reader.address)
        path = Path(
            via=via,
            dev=row.get("dev", reader.interface, None),
            labels=stack,
            weight=row.get("weight", integer(1, MAX_WEIGHT), 1),
            pop_pair=row.get("pop_pair", boolean, False),
            mac=row.get("mac", reader.mac, None),
        )
        if via.is_multicast or via.is_unspecified or via.is_loopback:
            raise row.error("via", "not a neighbour; give the next hop's own address")
        if path.pop_pair and (stack or not switched):
            raise row.error("pop_pair", "needs a [[label]] path with labels = []; remove it")
        if path.dev:
            self.interfaces.append((row, "dev", path.dev))
        elif via.version == 6 and via.is_link_local:
            raise row.error("via", "a link-local next hop names no interface; add dev")
        elif stack or "vrf" not in table:  # a site's subnet is its VRF's business
            self.gateways.append((row, path))
        return path


def _stack(row: Table) -> Stack:
    stack = row.each("labels", _stack_item)
    if mpls.IMPLICIT_NULL in stack[1:]:
        raise row.error("labels", "implicit null (3) is never sent; put it first or remove it")
    if stack[:1] == (mpls.IMPLICIT_NULL,):
        stack = stack[1:]
    if any(pair == (EL, EL) for pair in pairwise(stack)):
        raise row.error("labels", '"EL" twice in a row; one pair serves a label, so remove one')
    return stack


def _stack_item(value: Any) -> int | Literal["EL"]:
    if isinstance(value, str) and value.strip().upper() == EL:
        return EL
    nulls = (mpls.IPV4_EXPLICIT_NULL, mpls.IPV6_EXPLICIT_NULL, mpls.IMPLICIT_NULL)
    if type(value) is int and value in nulls:
        return value
    if type(value) is int and value == mpls.ELI:
        raise ValueError('label 7 is reserved for the ELI; write "EL" for the whole pair')
    return reader.label(value)


def confined(table: Table, path: Path | Over, interfaces: tuple[str, ...]) -> Path | Over:
    """Keeps a VRF's unlabelled path on its own interfaces: customers' subnets may be the same."""
    if mpls.without_pairs(path.labels):
        return path
    key = next(key for key in ("paths", "via", *TRANSPORT_KEYS) if key in table)
    if isinstance(path, Over) or path.labels:
        raise table.error(key, "would reach the far end's global table; add its VPN label")
    dev = path.dev or (interfaces[0] if len(interfaces) == 1 else None)
    if dev not in interfaces:
        raise table.error(key, f"a path to a site needs dev, one of: {', '.join(interfaces)}")
    return replace(path, dev=dev)
