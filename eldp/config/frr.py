"""`[frr]`: what eldp reads from the FRR on this host."""

from dataclasses import dataclass
from pathlib import Path

from eldp.config.load import Config
from eldp.config.reader import Table, boolean, integer

_MAX_SOCKET_PATH = 107


@dataclass(frozen=True)
class FrrConfig:
    vty_socket: Path = Path("/var/run/frr")
    """The folder of the daemons' sockets, as in vtysh's option of that name."""
    ospf: bool = False
    erld: int | None = None
    """That of a router within `kernel.elc` which advertises none."""

    @property
    def ospfd_socket(self) -> Path:
        return self.vty_socket / "ospfd.vty"


def parse(root: Table, config: Config) -> FrrConfig:
    table, default = root.table("frr").only("vty_socket", "ospf", "erld"), FrrConfig()
    frr = FrrConfig(
        vty_socket=table.path("vty_socket", default.vty_socket),
        ospf=table.get("ospf", boolean, default.ospf),
        erld=table.get("erld", integer(0, 255), default.erld),
    )
    if frr.vty_socket.suffix == ".vty":
        raise table.error("vty_socket", "names a socket; give the folder that holds it")
    if len(bytes(frr.ospfd_socket)) > _MAX_SOCKET_PATH:
        raise table.error("vty_socket", "too long for a socket's address; use a shorter link to it")
    return frr


def reads_ospf(config: Config) -> bool:
    frr = config.section(FrrConfig)
    return bool(frr and frr.ospf)
