"""What the daemon expects of a part that runs beside the core: a protocol, OAM, a shaper."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from typing import TYPE_CHECKING, Any

from eldp.config.load import Config
from eldp.state import State

if TYPE_CHECKING:
    from prometheus_client.metrics_core import Metric

    from eldp.node.core import Node

Row = dict[str, Any]
Command = Callable[..., Awaitable[Any]]
"""Takes a control request's arguments by keyword, and returns its answer as JSON values."""


class Service:
    """Lives from the first configuration that needs it to the first that does not."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def check(self, config: Config) -> None:
        """Raises an EldpError if `config` cannot work on this host. Changes nothing."""

    def prepare(self, config: Config) -> None:
        """Provides what the routes of `config` rest on, just before they are loaded.

        At start there is no data plane yet, and an earlier daemon's may still be forwarding.
        """

    async def configure(self, config: Config) -> None:
        """Starts, or applies what differs. After a failure it gets the previous `config` again."""

    async def stop(self, *, withdraw: bool) -> None:
        """With `withdraw`, undoes its work. Without, the daemon is exiting: forwarding goes on."""

    def rows(self, table: str) -> Iterable[Row]:
        """Its part of `eldp show TABLE`."""
        return ()

    def commands(self) -> dict[str, Command]:
        return {}

    def metrics(self) -> Iterable[Metric]:
        return ()

    @classmethod
    def clean_up(cls, state: State) -> None:
        """Removes what it may have left on the host. `eldp detach` calls this, with no daemon."""
