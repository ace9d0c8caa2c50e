"""Reads and edits the label stack of a probe, where an EL is unlike every other entry."""

from collections.abc import Sequence

from eldp.model.labels import EL, ELI, FIRST_UNRESERVED, IMPLICIT_NULL, Stack, StackEntry

Entries = tuple[StackEntry, ...]


def el_positions(labels: Sequence[int]) -> list[int]:
    return [position for position in range(1, len(labels)) if labels[position - 1] == ELI]


def first_el(labels: Sequence[int]) -> int | None:
    return next((labels[position] for position in el_positions(labels)), None)


def lsp_labels(labels: Sequence[int]) -> list[int]:
    """Those that were given out for an LSP: no reserved label, and no EL."""
    els = el_positions(labels)
    return [n for position, n in enumerate(labels) if n >= FIRST_UNRESERVED and position not in els]


def spelt_out(stack: Stack, el: int) -> list[int]:
    return [n for label in stack for n in ((ELI, el) if label == EL else (label,))]


def folded(labels: Sequence[int]) -> Stack:
    """Labels on the wire, as the configuration writes them."""
    els = el_positions(labels)
    kept = (n for position, n in enumerate(labels) if position not in els and n != IMPLICIT_NULL)
    return tuple(EL if label == ELI else label for label in kept)


def with_ttl(stack: Entries, ttl: int) -> Entries:
    """An EL's TTL field is no TTL, and keeps its control bits."""
    els = el_positions([entry.label for entry in stack])
    return tuple(e if position in els else e._replace(ttl=ttl) for position, e in enumerate(stack))


def with_label(stack: Entries, positions: Sequence[int], label: int) -> Entries:
    return tuple(e._replace(label=label) if n in positions else e for n, e in enumerate(stack))
