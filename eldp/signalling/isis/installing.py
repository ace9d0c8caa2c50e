"""Hands the RIB what differs, a little at a time, so that hellos go on meanwhile."""

import asyncio
import logging
from collections.abc import Mapping
from typing import Any

from eldp.errors import CapacityError
from eldp.model.route import Route, Source
from eldp.rib.rib import Update
from eldp.router.api import Node
from eldp.signalling.isis.routing import Outcome

log = logging.getLogger(__name__)

_BATCH = 250


async def install(node: Node, outcome: Outcome) -> int:
    """Returns how many routes did not fit into the data plane."""
    missing = await _synchronise(node, "labels", outcome.labels)
    missing += await _synchronise(node, "fecs", outcome.fecs)
    if missing:
        log.error("%d IS-IS routes do not fit into the data plane", missing)
    return missing


async def _synchronise(node: Node, table: str, wanted: Mapping[Any, Route]) -> int:
    offered = getattr(node.rib, table).offers.get(Source.ISIS, {})
    gone = [key for key in offered if key not in wanted]
    kept = [key for key in wanted if key in offered]
    new = [key for key in wanted if key not in offered]
    missing = 0
    for keys in (gone, kept, new):  # apart, so that new routes never crowd out those in use
        for start in range(0, len(keys), _BATCH):
            changes: Any = {
                key: wanted.get(key)
                for key in keys[start : start + _BATCH]
                if key not in offered or offered[key].route != wanted.get(key)
            }
            try:
                if changes:
                    node.announce(Source.ISIS, Update(**{table: changes}))
            except CapacityError:  # no route is better than one with a stale label or pair
                withdrawals: Any = dict.fromkeys(changes)
                node.announce(Source.ISIS, Update(**{table: withdrawals}))
                missing += len(changes)
            await asyncio.sleep(0)
    return missing
