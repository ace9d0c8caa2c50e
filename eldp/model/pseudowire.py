"""What signalling has made of a pseudowire."""

from typing import NamedTuple


class Encapsulation(NamedTuple):
    """What goes between the far end's label and the frame."""

    control_word: bool = False
    flow_label: bool = False


class PseudowireState(NamedTuple):
    label: int | None = None
    remote_label: int | None = None
    encapsulation: Encapsulation = Encapsulation()
    reason: str = ""
    """Why it is down, if it is."""
