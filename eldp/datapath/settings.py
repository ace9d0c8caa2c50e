"""What is compiled into the program; bpf/settings.h says what each constant does."""

from dataclasses import dataclass

from eldp.model.labels import CLASS_SELECTORS


@dataclass(frozen=True)
class Settings:
    erld: int = 16
    msd: int = 16
    elc: bool = True
    pipe: bool = False
    hash_payload: bool = True
    dscp_to_tc: tuple[int, ...] = CLASS_SELECTORS
    adaptive: bool = False
    slid_bits: int = 0
    spi_bit: int = 0
    mark_bit: int = 0
    sample_bit: int = 0
    mark_period: int = 2
    sample_interval: int = 1
    pseudowires: bool = False
    p2mp: bool = False
    spread: tuple[tuple[int, ...], ...] = ()
    """Each list of cores that a port hands its labelled packets to."""

    def defines(self, *, in_line: bool = False) -> dict[str, str]:
        values = {name.upper(): value for name, value in vars(self).items()}
        table, values["SPREAD"] = values.pop("DSCP_TO_TC"), bool(self.spread)
        defines = {
            name: f"{int(value)}{'ULL' * (value >= 1 << 31)}" for name, value in values.items()
        }
        for bit in range(3):
            plane = sum((tc >> bit & 1) << dscp for dscp, tc in enumerate(table))
            defines[f"TC_PLANE{bit}"] = f"{plane:#x}ULL"
        return defines | {"IN_LINE": str(int(in_line))}
