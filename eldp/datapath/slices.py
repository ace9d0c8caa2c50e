"""The slice classifier, and each slice's counters, policer and class on each interface."""

from array import array
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from eldp.datapath.settings import Settings
from eldp.datapath.store import Slots, Store
from eldp.datapath.trie import Nodes, Trie
from eldp.model.prefix import Prefix
from eldp.model.slices import MAX_SLICES, Rule, Slicing

LOCAL = "(local)"
"""In place of an interface: what this router's kernel gets."""

_DE_BRUIJN = 0x03F79D71B4CB0A89
"""Each of its 64 shifts starts with six other bits."""

SliceKey = tuple[str, int | None]
"""An interface and a slice; None stands for all that are unknown."""


class SliceLoad(NamedTuple):
    packets: int
    bytes: int
    policed: int
    without_el: int

    @classmethod
    def of(cls, counts: Mapping[str, Any]) -> "SliceLoad":
        """From a `struct slice_counters`."""
        packets = sum(counts["sent"]) + counts["without_el"] + counts["others"]
        return cls(packets, counts["bytes"], counts["policed"], counts["without_el"])


class Marks(NamedTuple):
    """The packets of one colour."""

    sent: int
    received: int


class SliceCounters:
    """A row of `lanes` for each interface: unsliced packets, unknown slices, then each slice."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store = store
        self._enabled = bool(settings.spi_bit)
        self._width = MAX_SLICES + 2 if self._enabled else bool(settings.mark_bit)
        self._slots = Slots(store, "slices on interfaces", 1 << 21, "lanes", "lane_loads")
        self._counters = store.counters["lane_loads"]
        self._slicing = Slicing()
        self._rows: dict[str, int] = {}
        self._numbers: dict[int | None, int] = {None: 1} if self._enabled else {}
        self._spare = list(range(MAX_SLICES + 1, 1, -1))

    def row(self, dev: str) -> int:
        if self._width and dev not in self._rows:
            if dev != LOCAL:
                self.row(LOCAL)  # first, where the program expects it
            self._rows[dev] = self._slots.take(self._width)
            if self._enabled:
                self._write(dev)
        return self._rows.get(dev, 0)

    def configure(self, slicing: Slicing) -> None:
        self.row(LOCAL)
        if not self._enabled or slicing == self._slicing:
            return
        self._slicing, table = slicing, self._store.array("lane_numbers")
        wanted = {one.id for one in slicing.slices}
        for slice_id in [n for n in self._numbers if n is not None and n not in wanted]:
            table.publish(slice_id)
            self._spare.insert(0, number := self._numbers.pop(slice_id))
            for row in self._rows.values():
                self._store.array("lanes").publish(row + number)
                self._counters.clear(row + number)
        self._numbers |= {slice_id: self._spare.pop() for slice_id in wanted - self._numbers.keys()}
        for dev in self._rows:
            self._write(dev)
        for one in slicing.slices:
            table.publish(one.id, number=self._numbers[one.id] - 1, policed=bool(one.police))

    def loads(self) -> dict[SliceKey, SliceLoad]:
        return {
            (dev, slice_id): SliceLoad.of(self._counts(row + number))
            for dev, row in self._rows.items()
            for slice_id, number in self._numbers.items()
        }

    def marks(self, colour: int) -> dict[SliceKey, Marks]:
        """Unsliced packets count with the unknown slices."""
        marks = dict[SliceKey, Marks]()
        for dev in self._rows.keys() - {LOCAL}:
            for slice_id, number in ((None, 0), *self._numbers.items()):
                counts = self._counts(self._rows[dev] + number)
                sent, received = marks.get((dev, slice_id), Marks(0, 0))
                marks[dev, slice_id] = Marks(
                    sent + counts["sent"][colour], received + counts["received"][colour]
                )
        return marks

    def credit(self, key: SliceKey, load: SliceLoad) -> None:
        dev, slice_id = key
        if dev in self._rows and slice_id in self._numbers:
            counts = load._asdict()
            counts["others"] = counts.pop("packets") - load.without_el
            amounts = array("Q", self._counters.layout.pack(**counts))
            self._counters.credit(self._rows[dev] + self._numbers[slice_id], amounts)

    def _counts(self, index: int) -> dict[str, Any]:
        return self._counters.named(self._counters.total(index))

    def _write(self, dev: str) -> None:
        lanes, row = self._store.array("lanes"), self._rows[dev]
        lanes.publish(row + 1, dev=dev.encode())
        for one in self._slicing.slices:
            index = row + self._numbers[one.id]
            fields = {
                "due": lanes.read(index)["due"],
                "cost": (8 * 10**9 << 16) // one.police[dev] if dev in one.police else 0,
                "class": one.first_leaf if dev in one.rate else 0,
                "slice": one.id + 1,
            }
            lanes.publish(index, **fields, dev=dev.encode())


class Classifier:
    """Each condition yields the rules that it satisfies, a bit each; the lowest common one wins."""

    def __init__(self, store: Store, nodes: Nodes) -> None:
        self._store = store
        self._nodes = nodes
        self._sources: Trie | None = None
        self._rules: Sequence[Rule] = ()

    def configure(self, rules: Sequence[Rule]) -> None:
        if rules == self._rules:
            return
        self._sources = self._sources or Trie(self._nodes)
        bits = {1 << position: rule for position, rule in enumerate(rules)}
        anywhere = sum(bit for bit, rule in bits.items() if not rule.sources)
        own: dict[Prefix, int] = {}
        for bit, rule in bits.items():
            for source in rule.sources:
                own[source] = own.get(source, 0) | bit
        masks, results = {anywhere: 0}, {}
        for source in own:
            mask = anywhere
            for holder in source.supernets():
                mask |= own.get(holder, 0)
            results[source] = masks.setdefault(mask, len(masks))
        self._store.require(len(masks), "source_rules")
        for mask, index in masks.items():
            self._store.array("source_rules").publish(index, value=mask)
        self._sources.insert(results)
        for gone in self._sources.actions.keys() - results.keys():
            self._sources.delete(Prefix(gone))
        slices = {bit * _DE_BRUIJN >> 58 & 63: rule.slice for bit, rule in bits.items()}
        self._store.array("classifier").publish(
            0,
            by_dscp=[
                sum(bit for bit, rule in bits.items() if dscp in rule.dscps or not rule.dscps)
                for dscp in range(64)
            ],
            by_source=sum(bits) - anywhere,
            not_ip=sum(bit for bit, rule in bits.items() if not (rule.sources or rule.dscps)),
            de_bruijn=_DE_BRUIJN,
            slices=[slices.get(index, 0) for index in range(64)],
            root=self._sources.root,
        )
        self._rules = rules
