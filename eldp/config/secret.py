"""A password or a key, which cannot be printed by accident."""


class Secret:
    __slots__ = ("_value",)

    def __init__(self, text: str) -> None:
        self._value = text.encode()

    def reveal(self) -> bytes:
        """For the kernel or a digest, and nothing else."""
        return self._value

    def __repr__(self) -> str:
        return "<secret>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self._value)
