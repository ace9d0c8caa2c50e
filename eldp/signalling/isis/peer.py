"""What flooding owes to one circuit in one level: ISO 10589's SRM and SSN flags."""

import math
from collections import OrderedDict
from dataclasses import dataclass, field

from eldp.signalling.isis.pdus import LspEntry
from eldp.signalling.isis.wire import LspId, SystemId


@dataclass
class Peer:
    """Nothing here outgrows the database."""

    system_id: SystemId | None
    """None for all the neighbours on a LAN, where the DIS's CSNPs replace acknowledgements."""
    designated: bool = False
    """Whether this router is that DIS."""
    unsent: OrderedDict[LspId, None] = field(default_factory=OrderedDict)
    unacknowledged: OrderedDict[LspId, float] = field(default_factory=OrderedDict)
    """With when to send each again, the earliest first."""
    to_report: dict[LspId, LspEntry] = field(default_factory=dict)
    """For the next PSNP: acknowledgements, and requests in the form of older entries."""
    awaited: set[LspId] = field(default_factory=set)
    described: bool = False
    """Whether a point-to-point neighbour has sent a set of CSNPs to its end."""
    last_news: float = math.inf
    """When it was sent CSNPs after a change, or since then last brought a missing LSP."""
    next_burst: float = 0
    next_psnp: float = 0
    next_csnp: float = 0

    @property
    def on_lan(self) -> bool:
        return self.system_id is None

    @property
    def synchronised(self) -> bool:
        return self.described and not self.awaited

    @property
    def due(self) -> float:
        return min(
            self.next_csnp,
            self.next_burst if self.unsent else math.inf,
            self.next_psnp if self.to_report else math.inf,
            next(iter(self.unacknowledged.values()), math.inf),
        )

    def offer(self, lsp_id: LspId) -> None:
        self.to_report.pop(lsp_id, None)
        self.unacknowledged.pop(lsp_id, None)
        self.unsent[lsp_id] = None

    def settle(self, lsp_id: LspId) -> None:
        """It needs no copy of ours."""
        self.unsent.pop(lsp_id, None)
        self.unacknowledged.pop(lsp_id, None)
