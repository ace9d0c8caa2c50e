"""Answers as FRR 8.4's ospfd does, from a list of LSAs. tests/netns has the real one."""

import json
import struct
from collections import Counter
from ipaddress import IPv4Address

from eldp.config.node import NodeConfig
from eldp.signalling.ospf.mirror import Mirror
from eldp.signalling.ospf.topology import Local, describe
from eldp.steps import finish
from tests.support.isis import loopback

_KINDS = {
    1: ("router", "Router Link States", "Router"),
    2: ("network", "Net Link States", "Network"),
    10: ("opaque-area", "Area-Local Opaque-LSA", "OpaqueArea"),
    11: ("opaque-as", "AS-external Opaque-LSA", None),
}
_LINKS = {
    1: ("another Router (point-to-point)", "neighborRouterId", "routerInterfaceAddress"),
    2: ("a Transit Network", "designatedRouterAddress", "routerInterfaceAddress"),
    3: ("Stub Network", "networkAddress", "networkMask"),
    4: ("a Virtual Link", "neighborRouterId", "routerInterfaceAddress"),
}
PLAIN = """
                Area-Local Opaque-LSA (Area 0.0.0.0)

  LS age: 6
  Link State ID: 4.0.0.0 (Area-Local Opaque-Type/ID)
  Segment Routing Global Range TLV:
    Range Size = 8000
    SID Label = 16000
  Segment Routing Local Range TLV:
    Range Size = 1000
    SID Label = 15000
  Segment Routing MSD TLV:
    Node Maximum Stack Depth = 9

  LS age: 6
  Link State ID: 7.0.0.1 (Area-Local Opaque-Type/ID)
  Extended Prefix TLV: Length 20
\tRoute Type: 1\n\tAddress Family: 0x0\n\tFlags: 0x60\n\tAddress: 198.19.0.2/32
  Prefix SID Sub-TLV: Length 8
\tAlgorithm: 0\n\tFlags: 0x40\n\tMT-ID:0x0\n\tIndex: 2

  LS age: 6
  Link State ID: 8.0.0.0 (Area-Local Opaque-Type/ID)
  Extended Link TLV: Length 44
\tLink Type: 0x1\n\tLink ID: 198.19.0.1\n\tLink data: 198.18.12.2
  Adj-SID Sub-TLV: Length 7
\tFlags: 0x60\n\tMT-ID:0x0\n\tWeight: 0x0\n\tLabel: 15001
  LAN-Adj-SID Sub-TLV: Length 11
\tFlags: 0x60\n\tMT-ID:0x0\n\tWeight: 0x0\n\tNeighbor ID: 198.19.0.1\n\tLabel: 15003
  Remote Interface Address Sub-TLV: Length 4
\tAddress: 198.18.12.1
"""
"""The lines that matter of opaque LSAs without `json`."""


class Ospfd:
    """Of router 1."""

    def __init__(self, *lsas):
        self.lsas = {}
        self.plain = ""
        """What it says of opaque LSAs without `json`."""
        self.commands = []
        self.flood(*lsas)

    def flood(self, *lsas):
        self.lsas |= {(*lsa[:3], lsa.area): lsa for lsa in lsas}

    def ask(self, commands):
        self.commands += commands
        return [self._answer(*command.split()[3:]) for command in commands]

    def network(self, mirror=None, *, declared=(), erld=None):
        """As eldp has it, whose interfaces are named after their addresses."""
        mirror = mirror or Mirror(self.ask)
        finish(mirror.follow())
        node = NodeConfig(name="here")
        local = Local(mirror.router_id, node, lambda p: str(p) in declared, erld, str)
        return finish(describe(mirror.lsas, local))

    def _answer(self, *words):
        match words:
            case ("json",):
                return json.dumps(self._status())
            case ("database", "max-age"):
                return str([key for key, lsa in self.lsas.items() if lsa.age == 3600])
            case ("database",):
                return "".join(map(_row, self.lsas.values()))
            case ("database", keyword, "adv-router", router, "json"):
                return json.dumps({"routerId": "198.19.0.1", keyword: self._batch(keyword, router)})
        return self.plain

    def _status(self):
        outside, areas = Counter(lsaAsopaqueCounter=0, lsaAsOpaqueChecksum=0), {}
        for lsa in self.lsas.values():
            if name := _KINDS[lsa.type][2]:
                kinds = (kind for _, _, kind in _KINDS.values() if kind)
                zero = {f"lsa{kind}{what}": 0 for kind in kinds for what in ("Number", "Checksum")}
                area = areas.setdefault(_area(lsa), Counter(zero, spfExecutedCounter=1))
                area.update({f"lsa{name}Number": 1, f"lsa{name}Checksum": _checksum(lsa)})
            else:
                outside.update(lsaAsopaqueCounter=1, lsaAsOpaqueChecksum=_checksum(lsa))
        return {"routerId": str(loopback(1)), **outside, "areas": areas}

    def _batch(self, keyword, router):
        found = {}
        for lsa in self.lsas.values():
            if (_KINDS[lsa.type][0], str(lsa.router)) == (keyword, router):
                scope = found if lsa.type == 11 else found.setdefault(_area(lsa), {})
                scope[str(lsa.id)] = _shown(lsa)
        return found


def _area(lsa):
    return str(IPv4Address(lsa.area))


def _checksum(lsa):
    return int.from_bytes(lsa.encode()[16:18])


def _row(lsa):
    heading = _KINDS[lsa.type][1] + ("" if lsa.type == 11 else f" (Area {_area(lsa)})")
    instance = f"0x{lsa.sequence:08x} 0x{_checksum(lsa):04x}"
    return f"\n{'':16}{heading}\n\n{lsa.id}   {lsa.router}   {lsa.age:4} {instance}\n"


def _shown(lsa):
    shown = {"lsaAge": lsa.age, "linkStateId": str(lsa.id), "length": 20 + len(lsa.body)}
    if lsa.type == 2:
        routers = (str(IPv4Address(word)) for (word,) in struct.iter_unpack("4s", lsa.body[4:]))
        return shown | {"networkMask": 24, "attchedRouters": {router: {} for router in routers}}
    if lsa.type != 1:
        return shown | {"opaqueData": lsa.body.hex()[:127] + "\x7f" * (len(lsa.body) > 63)}
    links = {}
    for link_id, data, kind, metric in struct.iter_unpack("!4s4sBxH", lsa.body[4:]):
        name, id_key, data_key = _LINKS[kind]
        fields = {id_key: str(IPv4Address(link_id)), data_key: str(IPv4Address(data))}
        links[f"link{len(links)}"] = {"linkType": name, "tos0Metric": metric, **fields}
    return shown | {"routerLinks": links}
