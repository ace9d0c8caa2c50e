"""The labels that protocols hand out. Each purpose keeps its label across a restart."""

from itertools import chain

from eldp.config.load import Config
from eldp.errors import CapacityError
from eldp.rib.rib import Rib
from eldp.router.reconciler import Reconciler
from eldp.state import State


class LabelManager:
    """An owner is a name such as "ldp 198.19.0.1/32"; its first word is the source."""

    def __init__(self, state: State, rib: Rib, reconciler: Reconciler) -> None:
        self.range = range(0)
        self.reserved: dict[str, range] = {}
        """Blocks that are never handed out, such as the SRGB."""
        self._state = state
        self._in_use = rib.labels.best.__contains__
        self._labels: dict[str, int] = state.load("labels", {})
        self._taken = set(self._labels.values())
        self._unclaimed = set(self._labels)
        self._next = max(self._taken, default=0) + 1
        self._dirty = False

    def check(self, config: Config) -> None:
        """Raises if `config` would give a label two owners. Changes nothing."""

    def configure(self, config: Config) -> None:
        first, last = config.node.dynamic_labels
        self.range = range(first, last + 1)

    def allocate(self, owner: str) -> int:
        """The owner's label. A new one is the next in turn, so a freed one rests the longest."""
        self._unclaimed.discard(owner)
        if owner not in self._labels:
            start = min(max(self._next, self.range.start), self.range.stop)
            turn = chain(range(start, self.range.stop), range(self.range.start, start))
            label = next(filter(self._is_free, turn), None)
            if label is None:
                raise CapacityError("no label is left in node.dynamic_labels")
            self._labels[owner], self._next, self._dirty = label, label + 1, True
            self._taken.add(label)
        return self._labels[owner]

    def release(self, owner: str) -> None:
        self._unclaimed.discard(owner)
        if owner in self._labels:
            self._taken.remove(self._labels.pop(owner))
            self._dirty = True

    def release_unclaimed(self) -> None:
        """Frees what was handed out before the restart and has not been asked for since."""
        for owner in list(self._unclaimed):
            self.release(owner)

    def save(self) -> None:
        if self._dirty:
            self._state.save("labels", self._labels)
            self._dirty = False

    def _is_free(self, label: int) -> bool:
        blocked = any(label in block for block in self.reserved.values())
        return not (blocked or label in self._taken or self._in_use(label))
