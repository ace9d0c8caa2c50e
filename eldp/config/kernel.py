"""`[kernel]`: what eldp shares with the kernel's own MPLS."""

from dataclasses import dataclass

from eldp.config import reader
from eldp.config.frr import reads_ospf
from eldp.config.load import Config
from eldp.config.reader import Table, boolean
from eldp.model.prefix import Prefix


@dataclass(frozen=True)
class KernelConfig:
    export_labels: bool = True
    export_fecs: bool = False
    input: tuple[str, ...] = ()
    """Interfaces without the program, on which the kernel is to accept labelled packets."""
    import_routes: bool = False
    elc: frozenset[Prefix] = frozenset()

    def is_capable(self, fec: Prefix) -> bool:
        return not self.elc.isdisjoint(fec.supernets())


def parse(root: Table, config: Config) -> KernelConfig:
    table = root.table("kernel").only("export", "export_fecs", "input", "import", "elc")
    kernel = KernelConfig(
        export_labels=table.get("export", boolean, True),
        export_fecs=table.get("export_fecs", boolean, False),
        input=table.each("input", reader.interface),
        import_routes=table.get("import", boolean, False),
        elc=frozenset(table.each("elc", reader.prefix)),
    )
    for key in ("export_fecs", "input"):
        if getattr(kernel, key) and not kernel.export_labels:
            raise table.error(key, "needs export = true; set that, or remove this key")
    for name in kernel.input:
        if name in config.node.edge:
            raise table.error("input", "an edge interface takes no labelled packets", name)
    if kernel.elc and not (kernel.import_routes or reads_ospf(config)):
        config.warnings.append(
            f"{table.file}: kernel.elc has no effect without import = true or frr.ospf = true"
        )
    return kernel
