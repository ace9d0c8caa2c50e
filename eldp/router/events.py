"""Tells whoever is interested that something happened."""

import asyncio
import logging
from collections.abc import Callable
from typing import Generic, TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")


class Signal(Generic[T]):
    """A listener takes note of what is dirty, wakes a job, and returns."""

    def __init__(self) -> None:
        self._listeners: list[Callable[[T], object]] = []

    def connect(self, listener: Callable[[T], object]) -> None:
        if listener not in self._listeners:
            self._listeners.append(listener)

    def disconnect(self, listener: Callable[[T], object]) -> None:
        if listener in self._listeners:
            self._listeners.remove(listener)

    def emit(self, value: T) -> None:
        """The listeners run later, in order, so that none runs inside another's call."""
        for listener in self._listeners:
            asyncio.get_running_loop().call_soon(self._tell, listener, value)

    def _tell(self, listener: Callable[[T], object], value: T) -> None:
        try:
            if listener in self._listeners:
                listener(value)
        except Exception:
            log.exception("internal error in %s", listener)
