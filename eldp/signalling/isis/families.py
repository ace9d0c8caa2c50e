"""Which topology carries each IP version (RFC 5120)."""

from enum import IntFlag

from eldp.config.isis import IsisConfig

STANDARD, IPV6_UNICAST = 0, 2
"""The MT IDs that eldp takes part in."""
MT_ID = 0x0FFF


class TopologyFlag(IntFlag):
    """Of an entry of TLV 229. Those of the standard topology are in the LSP's header instead."""

    OVERLOAD = 0x8000
    ATTACHED = 0x4000


def topology_of(config: IsisConfig, version: int) -> int:
    return IPV6_UNICAST if config.multi_topology and version == 6 else STANDARD


def topologies_of(config: IsisConfig) -> dict[int, TopologyFlag]:
    """What TLV 229 lists. Empty for the standard topology alone, which needs no such TLV."""
    topologies = sorted({topology_of(config, version) for version in config.versions})
    return {} if topologies == [STANDARD] else dict.fromkeys(topologies, TopologyFlag(0))
