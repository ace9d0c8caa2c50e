"""What the daemon expects of a part that runs beside the core: a protocol, OAM, a feature."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from eldp.config.load import Config
from eldp.model.prefix import Address
from eldp.router.api import Node
from eldp.state import State

if TYPE_CHECKING:
    from prometheus_client.metrics_core import Metric

N = TypeVar("N", bound=Node, covariant=True)

Row = dict[str, Any]
Command = Callable[..., Awaitable[Any]]
"""Takes a control request's arguments by keyword, and returns its answer as JSON values."""


class Service(Generic[N]):
    """Lives from the first configuration that needs it to the first that does not.

    A protocol is a `Service[Node]`; a feature, which may see the maps, is a `Service[Core]`.
    Each configuration goes to `acquire`, `take`, `prepare` and `configure`. Only the first may
    refuse it: what fails later is for a job to try again.
    """

    def __init__(self, node: N) -> None:
        """Starts nothing, since the configuration may yet be refused."""
        self.node = node

    async def acquire(self, config: Config, undo: ExitStack) -> None:
        """Takes what `config` needs and may not get, such as a port, or raises an EldpError.

        No packet and no neighbour may notice. If the configuration is refused, or was only
        being checked, `undo` gives it all back. `eldp check` may have no daemon, and then no
        `node.config`; and no privilege, so it passes over what a PermissionError has caused.
        """

    async def take(self, config: Config, undo: ExitStack) -> None:
        """Readies the devices for the program. It is never part of a check, and may not refuse."""

    async def prepare(self, config: Config) -> None:
        """Provides what the routes of `config` rest on, just before they are loaded.

        At start there is no data plane yet, and an earlier daemon's may still be forwarding.
        """

    async def configure(self, config: Config) -> None:
        """Starts, or applies what differs. The routes of `config` are forwarding by now."""

    async def stop(self, *, withdraw: bool) -> None:
        """With `withdraw`, undoes its work. Without, the daemon is exiting: forwarding goes on."""

    def rows(self, table: str) -> Iterable[Row | None]:
        """Its part of `eldp show TABLE`. Other work runs between two items; None is just that.

        The table "notices" is read every second, and takes `Notice.row()`.
        """
        return ()

    def metrics(self) -> Iterable[Metric | None]:
        """Likewise for a scrape."""
        return ()

    def commands(self) -> dict[str, Command]:
        return {}

    def reset_neighbor(self, address: Address) -> Iterable[str]:
        """For `eldp clear neighbor`. Ends its sessions with that router, and lets them start again.

        Returns a few words for each, such as "LDP with 198.19.0.2".
        """
        return ()

    @classmethod
    def clean_up(cls, state: State) -> None:
        """Removes what it may have left on the host. `eldp detach` calls this, with no daemon."""
