"""Which row of the map of watches stands for which interface or BFD neighbour."""

import os
from collections import deque
from collections.abc import Callable
from ipaddress import ip_address

from eldp.config.oam import MAX_NEIGHBORS
from eldp.datapath.maps import Array
from eldp.liveness.messages import MapLayout
from eldp.liveness.words import Down
from eldp.model.prefix import Address
from eldp.model.route import NextHop

Key = tuple[str, Address | None]
"""An interface, and a neighbour on it or None for the interface itself."""


class Watches:
    """The daemon names the rows, in the map itself. The liveness process writes the rest."""

    def __init__(self, array: Array, on_new: Callable[[], None]) -> None:
        self.array = array
        self.rows: dict[Key, int] = {}
        self.guarded: set[Key] = set()
        """The neighbours that BFD runs with."""
        self._on_new = on_new
        used = set(array.used())
        for number in sorted(used - {0}):
            row = array.read(number)
            via = ip_address(row["via"][: row["via_length"]]) if row["via_length"] else None
            self.rows[os.fsdecode(row["dev"].rstrip(b"\0")), via] = number
        self._free = deque(number for number in range(1, len(array)) if number not in used)

    @property
    def layout(self) -> MapLayout:
        layout = self.array.layout
        fields = {name: (layout.offset(name), code) for name, code, n in layout.fields if not n}
        return MapLayout(entries=len(self.array), stride=self.array.stride, fields=fields)

    @property
    def crowded(self) -> bool:
        return len(self._free) < len(self.array) // 8

    def of(self, hop: NextHop) -> int:
        key = hop.dev, hop.via
        return self.take(key if key in self.guarded else (hop.dev, None))

    def take(self, key: Key) -> int:
        """0 if the map is full, which leaves that link to the daemon."""
        dev, via = key
        reserved = 0 if via else 2 * MAX_NEIGHBORS  # a reload may replace them all
        if key not in self.rows and len(self._free) > reserved:
            number = self.rows[key] = self._free.popleft()
            packed = via.packed if via else b""
            self.array.write(number, dev=os.fsencode(dev), via=packed, via_length=len(packed))
            self._on_new()
        return self.rows.get(key, 0)

    def release(self, key: Key) -> None:
        """For a row that no program points at. It is the last to be taken again."""
        self.array.write(number := self.rows.pop(key))
        self._free.append(number)

    def is_down(self, number: int) -> bool:
        return bool(self.array.words[self._word(number)])

    def marks(self, hop: NextHop) -> Down:
        """Why the liveness process has taken it out of use, if it has."""
        key = hop.dev, hop.via
        number = self.rows.get(key if key in self.guarded else (hop.dev, None), 0)
        return Down(self.array.words[self._word(number)])

    def declare_dead(self, key: Key) -> None:
        """Only before a process has this map."""
        if number := self.take(key):
            self.array.words[self._word(number)] |= Down.SILENT

    def forget_carriers(self) -> None:
        """While there is no process, which alone would let a link back."""
        for number in self.rows.values():
            self.array.words[self._word(number)] &= ~Down.NO_CARRIER.value

    def _word(self, number: int) -> int:
        return number * self.array.stride // 8
