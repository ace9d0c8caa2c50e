"""Fields that IS-IS, OSPF and BGP-LS write alike."""

BASE_MSD, ERLD_MSD = 1, 2
"""MSD types (RFC 8491, RFC 9088)."""


def encode_msds(msd: int | None, erld: int | None = None) -> bytes:
    """The base MSD comes first, since FRR reads only the first pair."""
    pairs = (BASE_MSD, msd), (ERLD_MSD, erld)
    return b"".join(bytes((kind, value)) for kind, value in pairs if value is not None)


def decode_msds(value: bytes) -> dict[int, int]:
    """By MSD type. Of two for one type, the first counts."""
    return dict(reversed(list(zip(value[::2], value[1::2], strict=False))))


def printable(name: bytes) -> str:
    """A host name, safe to show and to log."""
    return "".join(char if char.isprintable() else "?" for char in name.decode(errors="replace"))
