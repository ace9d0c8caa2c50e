"""The commands that eldp gives ospfd, and what their answers say. Anything else is `Nonsense`."""

import contextlib
import json
import re
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from eldp.errors import EldpError
from eldp.model.prefix import Prefix
from eldp.signalling.ospf import lsas
from eldp.signalling.ospf.lsas import (
    MAX_AGE,
    LinkType,
    LsaType,
    NetworkLsa,
    OpaqueLsa,
    OpaqueType,
    OspfError,
    RouterLink,
    RouterLsa,
)
from eldp.signalling.ospf.vty import Nonsense
from eldp.steps import Steps

SURVEY = ("show ip ospf json", "show ip ospf database max-age")
"""These cost the same at any size. A withdrawal changes no checksum, and shows in the second."""
LISTING = "show ip ospf database"
"""As text, which is a third the size of its JSON, and takes ospfd far less time."""

_KEYWORDS = {
    LsaType.ROUTER: "router",
    LsaType.NETWORK: "network",
    LsaType.OPAQUE_AREA: "opaque-area",
    LsaType.OPAQUE_AS: "opaque-as",
}
_HEADINGS = {
    "Router Link States": LsaType.ROUTER,
    "Net Link States": LsaType.NETWORK,
    "Area-Local Opaque-LSA": LsaType.OPAQUE_AREA,
    "AS-external Opaque-LSA": LsaType.OPAQUE_AS,
}
_LINK_KEYS = {
    "another Router (point-to-point)": (LinkType.POINT_TO_POINT, "neighborRouterId"),
    "a Transit Network": (LinkType.TRANSIT, "designatedRouterAddress"),
    "Stub Network": (LinkType.STUB, "networkAddress"),
    "a Virtual Link": (LinkType.VIRTUAL, "neighborRouterId"),
}
HEADING = re.compile(r"\n {16}([A-Z][\w -]+?)(?: \(Area ([\d.]+)[^\n]*)?\n")
_ROW = re.compile(r"\n([\d.]+) +([\d.]+) +(\d{1,5}) (0x\w+ 0x\w+)")
_CHARACTERS_A_STEP = 1 << 15
_BYTES_BEFORE_THE_CUT = 63
"""FRR 8 and 9 show a longer body this far, and then something arbitrary. FRR 10 shows none."""
_OPAQUE_TYPES = frozenset(OpaqueType)


class Survey(NamedTuple):
    router_id: IPv4Address
    routers: int
    """How many router LSAs there are."""
    shape: object
    """What no refresh changes: the numbers of LSAs and SPF runs, and what is being withdrawn."""
    checksums: object


class Batch(NamedTuple):
    """One router's LSAs of one type, which is the least that ospfd can be asked for."""

    type: LsaType
    router: str

    def command(self, form: str = "json") -> str:
        with sensible():
            router = IPv4Address(self.router)
        return f"show ip ospf database {_KEYWORDS[self.type]} adv-router {router} {form}".strip()


class Lsa(NamedTuple):
    area: IPv4Address | None
    """None for one of AS scope."""
    id: IPv4Address
    body: RouterLsa | NetworkLsa | OpaqueLsa
    partial: bool = False
    """Whether ospfd has kept back some of its bytes."""
    fault: str | None = None
    """Why it is malformed, and so has an empty body."""


@contextlib.contextmanager
def sensible() -> Iterator[None]:
    """Around code that takes an answer to have the form that it should."""
    try:
        yield
    except KeyError as error:
        raise Nonsense(f"{str(error)[:40]} is missing or unknown") from None
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError):
        raise Nonsense("it does not have the form of FRR's") from None


def read_survey(status: str, withdrawn: str) -> Survey:
    with sensible():
        process = json.loads(status.strip() or "{}")
        if process == {}:
            raise EldpError("ospfd has no OSPF process; configure `router ospf`")
        shape, checksums = [process["lsaAsopaqueCounter"]], [process["lsaAsOpaqueChecksum"]]
        for name, area in process["areas"].items():
            shape += name, area["spfExecutedCounter"]
            for kind in ("Router", "Network", "OpaqueArea"):
                shape.append(area[f"lsa{kind}Number"])
                checksums.append(area[f"lsa{kind}Checksum"])
        routers = sum(area["lsaRouterNumber"] for area in process["areas"].values())
        router_id = IPv4Address(process["routerId"])
        return Survey(router_id, routers, (router_id, shape, withdrawn), checksums)


def read_listing(text: str, survey: Survey) -> Steps[dict[tuple[LsaType, str], list[str]]]:
    """For each batch, words that differ whenever one of its LSAs does."""
    batches: dict[tuple[LsaType, str], list[str]] = {}
    routers = 0
    for kind, area, rows in _rows(text):
        routers += len(rows) * (kind is LsaType.ROUTER)
        for lsa_id, router, age, instance in rows:
            if int(age) < MAX_AGE:
                batches.setdefault((kind, router), []).append(f"{area} {lsa_id} {instance}")
        yield None
    if routers != survey.routers:
        raise Nonsense("its list of LSAs does not agree with their number")
    return batches


def read_batch(batch: Batch, text: str) -> Iterator[Lsa]:
    """Those that are not withdrawn, and that eldp has a use for."""
    with sensible():
        for area, shown in _shown(json.loads(text, strict=False), batch.type):
            lsa_id = IPv4Address(shown["linkStateId"])
            if shown["lsaAge"] >= MAX_AGE:
                continue
            if batch.type is LsaType.ROUTER:
                known = (
                    each for each in shown["routerLinks"].values() if each["linkType"] in _LINK_KEYS
                )
                yield Lsa(area, lsa_id, RouterLsa(tuple(map(_router_link, known))))
            elif batch.type is LsaType.NETWORK:
                routers = shown.get("attachedRouters") or shown["attchedRouters"]
                prefix = Prefix.of(lsa_id, shown["networkMask"])
                yield Lsa(area, lsa_id, NetworkLsa(prefix, frozenset(map(IPv4Address, routers))))
            elif lsa_id.packed[0] in _OPAQUE_TYPES:
                yield _opaque(area, lsa_id, shown)


def _rows(text: str) -> Iterator[tuple[LsaType, str, list[tuple[str, str, str, str]]]]:
    """Some hundreds at a time."""
    start = text.find("\n" + 16 * " ")
    while start >= 0:
        heading, end = HEADING.match(text, start), text.find("\n" + 16 * " ", start + 1)
        last = len(text) if end < 0 else end
        while heading and heading[1] in _HEADINGS and start < last:
            stop = text.find("\n", start + _CHARACTERS_A_STEP, last)
            stop = last if stop < 0 else stop
            yield _HEADINGS[heading[1]], heading[2], _ROW.findall(text, start, stop)
            start = stop
        start = end


def _shown(answer: Any, kind: LsaType) -> Iterator[tuple[IPv4Address | None, Any]]:
    """FRR 8.4 has the LSAs by their IDs. Later ones have lists, and the areas one level down."""
    table: Any
    (table,) = (value for value in answer.values() if isinstance(value, dict | list))
    scopes = {None: table} if kind is LsaType.OPAQUE_AS else table.get("areas", table)
    for area, found in scopes.items():
        for shown in found.values() if isinstance(found, dict) else found:
            yield None if area is None else IPv4Address(area), shown


def _router_link(shown: Any) -> RouterLink:
    kind, key = _LINK_KEYS[shown["linkType"]]
    data = shown["networkMask" if kind is LinkType.STUB else "routerInterfaceAddress"]
    metric = shown["tos0Metric"]
    if not 0 <= metric <= 0xFFFF:
        raise Nonsense("a metric is out of range")
    return RouterLink(kind, IPv4Address(shown[key]), IPv4Address(data), int(metric))


def _opaque(area: IPv4Address | None, lsa_id: IPv4Address, shown: Any) -> Lsa:
    opaque_type, digits = lsa_id.packed[0], shown.get("opaqueData", "")
    size = shown["length"] - lsas.HEADER_SIZE
    partial = len(digits) != 2 * size or not re.fullmatch("[0-9a-f]*", digits)
    if partial:
        body = lsas.whole_part(opaque_type, bytes.fromhex(digits[: 2 * _BYTES_BEFORE_THE_CUT]))
    else:
        body = bytes.fromhex(digits)
    try:
        return Lsa(area, lsa_id, lsas.decode_opaque(opaque_type, body), partial)
    except OspfError as error:
        return Lsa(area, lsa_id, OpaqueLsa(), fault=str(error))
