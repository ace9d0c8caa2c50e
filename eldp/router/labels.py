"""Owns the label space: what the file claims, and what the protocols hand out."""

import contextlib
import logging
from collections.abc import Iterator
from itertools import chain

from eldp.config.load import Config
from eldp.config.routes import LabelClaim
from eldp.errors import CapacityError
from eldp.model.labels import MAX_LABEL
from eldp.rib.rib import Rib
from eldp.router.label_journal import LabelJournal
from eldp.router.reconciler import Reconciler
from eldp.router.scheduler import Priority
from eldp.state import State
from eldp.steps import Steps, finish, pieces

log = logging.getLogger(__name__)

_FREE, _OWNED, _PASSED_OVER = range(3)


class LabelManager:
    """An owner is a name such as "ldp 198.19.0.1/32", which keeps its label across a restart.

    No owner gets a label that the file claims, or for which the RIB has a route: one imported from
    the kernel, one held since a restart, or one that the file has only just given up.
    """

    def __init__(self, state: State, rib: Rib, reconciler: Reconciler) -> None:
        self._rib = rib
        self._labels: dict[str, int] = {}
        self._owners: dict[int, str] = {}
        self._journal = LabelJournal(state, self._labels)
        self._job = reconciler.keep("the saved labels", Priority.SAVING, self._mend, self._audit)
        self._running: Config | None = None
        self._proposed: list[Config] = []
        self._ranges: list[range] = []
        """What the blocks leave of `node.dynamic_labels`."""
        self._uses = bytearray(MAX_LABEL + 1)
        """Finding a free label in this is one `memchr`, however few are left."""
        self._passed_over: set[int] = set()
        """Found in other use. The audit frees them when that ends."""
        self._next = 0
        self._unclaimed: set[str] = set()
        self._expired = False
        """Whether the unclaimed labels have been waited for long enough."""

    def check(self, config: Config) -> None:
        """Raises if `config` claims a label that a protocol has. At the start, the file wins."""
        for label, claim in self._conflicts(config):
            raise claim.table.error(
                claim.key,
                f'label {label} is in use by "{self._owners[label]}"; '
                "choose labels outside node.dynamic_labels, or restart eldp to take it over",
            )

    def reserve(self, config: Config, undo: contextlib.ExitStack) -> None:
        """Checks, and hands out nothing that `config` claims until `configure` or `undo`."""
        self.check(config)
        self._proposed.append(config)
        self._survey()
        undo.callback(self._forget, config)

    def configure(self, config: Config) -> None:
        """A label that a narrower `node.dynamic_labels` leaves out stays until it is released."""
        if self._running is None:
            self._restore(config)
        self._running = config
        self._forget(config)

    def allocate(self, owner: str) -> int:
        """The owner's label. A new one is the next in turn, so a freed one rests the longest."""
        self._unclaimed.discard(owner)
        if (label := self._labels.get(owner)) is None:
            self._give(owner, label := self._find_free())
            self._next = label + 1
            self._journal.note(owner)
        return label

    def label_of(self, owner: str) -> int | None:
        """Also from before the restart."""
        return self._labels.get(owner)

    def release(self, owner: str) -> None:
        self._unclaimed.discard(owner)
        if (label := self._labels.pop(owner, None)) is not None:
            del self._owners[label]
            self._uses[label] = _FREE
            self._journal.note(owner)

    def release_unclaimed(self) -> None:
        """Soon frees what was handed out before the restart and has not been asked for since."""
        self._expired = True
        self._job.wake()

    def save(self) -> None:
        """Call it before a neighbour hears of a label. If it fails, the reconciler tries again."""
        self._journal.append()
        if self._journal.needs_rewrite and not (self._job.busy or self._job.fault):
            self._job.wake()

    def _give(self, owner: str, label: int) -> None:
        self._labels[owner], self._owners[label], self._uses[label] = label, owner, _OWNED

    def _restore(self, config: Config) -> None:
        first, last = config.node.dynamic_labels
        saved = self._journal.load()
        for owner, label in saved.items():
            self._give(owner, label)
        lost = {label for label, _ in self._conflicts(config)}
        lost.update(label for label in self._owners if not first <= label <= last)
        for label in lost:
            self.release(self._owners[label])
        if lost:
            log.warning(
                "the file no longer leaves %d saved labels to the protocols, such as %d; "
                "they get new ones",
                len(lost),
                min(lost),
            )
        self._unclaimed, self._next = set(self._labels), max(saved.values(), default=0) + 1
        with contextlib.suppress(OSError):  # the first `save` hands it to the reconciler
            finish(self._mend())

    def _conflicts(self, config: Config) -> Iterator[tuple[int, LabelClaim]]:
        claims = config.routes.label_claims
        for label in sorted(claims.keys() & self._owners.keys()):
            yield label, claims[label]
        for block, claim in config.routes.label_blocks.items():
            label = block.start - 1
            while (label := self._uses.find(_OWNED, label + 1, block.stop)) >= 0:
                yield label, claim

    def _forget(self, config: Config) -> None:
        self._proposed = [other for other in self._proposed if other is not config]
        self._survey()

    def _configs(self) -> list[Config]:
        return [self._running, *self._proposed] if self._running else []

    def _survey(self) -> None:
        if self._running is None:
            return
        first, last = self._running.node.dynamic_labels
        ranges = [range(first, last + 1)]
        for block in chain(*(config.routes.label_blocks for config in self._configs())):
            below = [range(each.start, min(each.stop, block.start)) for each in ranges]
            above = [range(max(each.start, block.stop), each.stop) for each in ranges]
            ranges = list(filter(None, below + above))
        self._ranges = ranges

    def _find_free(self) -> int:
        for start in (self._next, 0):
            for each in self._ranges:
                label = max(each.start, start)
                while (label := self._uses.find(_FREE, label, each.stop)) >= 0:
                    if not self._has_other_use(label):
                        return label
                    self._uses[label] = _PASSED_OVER
                    self._passed_over.add(label)
        raise CapacityError("no label is left in node.dynamic_labels")

    def _has_other_use(self, label: int) -> bool:
        claimed = any(label in config.routes.label_claims for config in self._configs())
        return claimed or label in self._rib.labels.best

    def _mend(self) -> Steps[None]:
        while self._expired and self._unclaimed:
            self.release(self._unclaimed.pop())
            yield None
        self._journal.append()
        if self._journal.needs_rewrite:
            yield from self._journal.rewrite()

    def _audit(self) -> Steps[None]:
        self._journal.audit()
        self.save()
        for piece in pieces(list(self._passed_over)):
            for label in piece:
                if not self._has_other_use(label):
                    self._passed_over.remove(label)
                    self._uses[label] = _FREE
            yield None
