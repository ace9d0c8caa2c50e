"""Network slices, and the other uses of an EL's control bits."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from eldp.model.prefix import Prefix

MAX_SLICES = 255
MAX_RULES = 64
MAX_SHAPED_ID = 4094


@dataclass(frozen=True)
class Rule:
    """Puts a packet that meets all of its conditions into a slice. An empty one is always met."""

    slice: int
    interfaces: tuple[str, ...] = ()
    vlans: tuple[int, ...] = ()
    sources: tuple[Prefix, ...] = ()
    dscps: tuple[int, ...] = ()

    def applies_to(self, name: str, vlan: int) -> bool:
        names = {name, name.removesuffix(f".{vlan}")} if self.vlans else {name}
        on_interface = not self.interfaces or not names.isdisjoint(self.interfaces)
        return on_interface and (not self.vlans or vlan in self.vlans)


@dataclass(frozen=True)
class Slice:
    """Rates are bits a second, by interface."""

    id: int
    name: str
    rate: Mapping[str, int] = field(default_factory=dict)
    ceil: Mapping[str, int] = field(default_factory=dict)
    police: Mapping[str, int] = field(default_factory=dict)

    @property
    def queue_class(self) -> int:
        """The minor number of its HTB class. It follows from the ID, to outlast a restart."""
        return self.id << 4 | 4

    @property
    def first_leaf(self) -> int:
        """That of its queue for TC 0; the other seven follow."""
        return self.id << 4 | 8


@dataclass(frozen=True)
class Slicing:
    """The bits are masks within the EL's TTL field, and 0 where that use is off."""

    slid_bits: int = 0
    spi_bit: int = 0
    mark_bit: int = 0
    sample_bit: int = 0
    mark_period: int = 2
    """Nanoseconds."""
    sample_interval: int = 1
    slices: tuple[Slice, ...] = ()
    rules: tuple[Rule, ...] = ()
    link_rate: Mapping[str, int] = field(default_factory=dict)

    @property
    def shaped(self) -> set[str]:
        return {dev for one in self.slices for dev in one.rate}

    def rules_for(self, name: str, vlan: int) -> int:
        """The rules that apply on an interface, one bit each."""
        return sum(rule.applies_to(name, vlan) << n for n, rule in enumerate(self.rules))
