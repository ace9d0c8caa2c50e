"""`[slicing]` and `[[slice]]`."""

import re
from typing import Any

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.reader import Table, integer
from eldp.model.slices import MAX_RULES, MAX_SHAPED_ID, MAX_SLICES, Rule, Slice, Slicing

MAX_RATE = 10**12
_LEAST_ERLD = 3
_FEW_ENTROPY_BITS = 12
_UNITS = {"bit": 1, "kbit": 10**3, "mbit": 10**6, "gbit": 10**9}


def parse(root: Table, config: Config) -> Slicing:
    table = root.table("slicing").only(
        *("slid_bits", "spi_bit", "link_rate"),
        *("mark_bit", "mark_period", "sample_bit", "sample_interval"),
    )
    rows = root.tables("slice")
    sliced = bool(rows) or "slid_bits" in table or "spi_bit" in table
    slid_bits = table.require("slid_bits", integer(1, 16)) if sliced else 0
    spi_bit, mark_bit, sample_bit = _control_bits(table, sliced)
    if len(rows) > MAX_SLICES:
        raise root.error("slice", f"past the limit of {MAX_SLICES} slices", len(rows))
    slices: list[Slice] = []
    rules: list[Rule] = []
    for row in rows:
        slices.append(_slice(row, slid_bits, slices, config))
        rules += [_rule(match, slices[-1].id, config) for match in row.tables("match")]
        if len(rules) > MAX_RULES:
            raise row.error("match", f"past the limit of {MAX_RULES} rules; a rule takes lists")
    slicing = Slicing(
        slid_bits,
        spi_bit,
        mark_bit,
        sample_bit,
        mark_period=int(table.get("mark_period", reader.number(1, 3600), 10) * 1000) * 10**6,
        sample_interval=table.get("sample_interval", integer(1, 10**9), 1000),
        slices=tuple(slices),
        rules=tuple(rules),
        link_rate=_rates(table, "link_rate", config),
    )
    _check_guarantees(slicing, table, config)
    if 20 - slid_bits < _FEW_ENTROPY_BITS:
        config.warnings.append(
            f"slicing.slid_bits = {slid_bits} leaves {20 - slid_bits} bits of entropy: a slice has "
            f"only {1 << 20 - slid_bits} ELs, and balances coarsely"
        )
    if (spi_bit or mark_bit or sample_bit) and config.node.erld < _LEAST_ERLD:
        config.warnings.append(
            f"node.erld = {config.node.erld} reaches no EL below a label, so in transit eldp "
            f"sees no slice, mark or sample; raise it to {_LEAST_ERLD} or more"
        )
    config.defined["slice"] = {one.id for one in slices}
    config.routes.all_sliced = bool(rules)
    return slicing


def _control_bits(table: Table, sliced: bool) -> list[int]:
    """The masks for SPI, marking and sampling. Control bit 0 is the most significant."""
    owners: dict[int, str] = {}
    masks = []
    for key in ("spi_bit", "mark_bit", "sample_bit"):
        bit = table.get(key, integer(0, 7), 0 if key == "spi_bit" and sliced else None)
        if bit is not None and owners.setdefault(bit, key) != key:
            raise table.error(key, f"{owners[bit]} has this control bit; choose another")
        masks.append(0 if bit is None else 0x80 >> bit)
    return masks


def _slice(row: Table, slid_bits: int, others: list[Slice], config: Config) -> Slice:
    row.only("id", "name", "match", "rate", "ceil", "police")
    slice_id = row.require("id", integer(0, 65535))
    if slice_id >> slid_bits:
        problem = f"too wide for slid_bits = {slid_bits}; use 0 to {(1 << slid_bits) - 1}"
        raise row.error("id", f"{problem}, or raise slicing.slid_bits")
    if slice_id == 0 and slid_bits == 16:
        raise row.error("id", "with 16 bits, all of slice 0's ELs are reserved; choose another")
    name = row.get("name", reader.name, str(slice_id))
    for key, value in (("id", slice_id), ("name", name)):
        if any(getattr(other, key) == value for other in others):
            raise row.error(key, f"another slice has this {key}; choose another", value)
    one = Slice(slice_id, name, *(_rates(row, key, config) for key in ("rate", "ceil", "police")))
    if one.rate and slice_id > MAX_SHAPED_ID:
        raise row.error("rate", f"only IDs up to {MAX_SHAPED_ID} can be shaped; use police")
    for dev, ceil in one.ceil.items():
        if ceil < one.rate.get(dev, MAX_RATE + 1):
            raise row.table("ceil").error(dev, f"needs a rate for {dev} that is no higher")
    return one


def _rule(match: Table, slice_id: int, config: Config) -> Rule:
    match.only("interface", "vlan", "source", "dscp")
    rule = Rule(
        slice_id,
        match.each("interface", reader.interface),
        match.each("vlan", integer(1, 4094)),
        match.each("source", reader.prefix),
        match.each("dscp", integer(0, 63)),
    )
    known = {*config.node.edge, *config.node.core, *config.routes.customers}
    for name in rule.interfaces:
        if name not in known and not any(f"{name}.{vlan}" in known for vlan in rule.vlans):
            problem = f"not an interface of this router; {reader.suggest(name, known)}"
            raise match.error("interface", problem, name)
    return rule


def _rates(parent: Table, key: str, config: Config) -> dict[str, int]:
    table, rates = parent.table(key), {}
    for name, value in table.values.items():
        if isinstance(value, dict):
            raise table.error(
                name, 'put a name with a dot in quotes, as in { "eth0.100" = "1gbit" }'
            )
        rates[dev := reader.own_name(name)] = table.require(name, _rate)
        config.routes.interfaces.append((parent, key, dev))
    return rates


def _rate(value: Any) -> int:
    found = re.fullmatch(
        r"(\d{1,13}(?:\.\d{1,9})?) *([kmg]?bit)(?:/s)?", str(value).strip().lower()
    )
    if not found:  # the key is any name, so text may be a misplaced password
        refusal = reader.Unquoted if isinstance(value, str | list) else ValueError
        raise refusal('must be a number with bit, kbit, mbit or gbit, such as "50mbit"')
    rate = round(float(found[1]) * _UNITS[found[2]])
    if not 8000 <= rate <= MAX_RATE:
        raise ValueError("must be from 8kbit to 1000gbit")
    return rate


def _check_guarantees(slicing: Slicing, table: Table, config: Config) -> None:
    for dev in sorted(slicing.shaped):
        guaranteed = sum(one.rate.get(dev, 0) for one in slicing.slices)
        if dev not in slicing.link_rate:
            if any(dev in one.ceil for one in slicing.slices):
                config.warnings.append(
                    f"slicing.link_rate has no {dev}: its slices are held to their ceilings, but "
                    "their rates are not guaranteed"
                )
        elif guaranteed > slicing.link_rate[dev]:
            raise table.table("link_rate").error(
                dev,
                f"the slices' rates add up to {guaranteed / 1e6:g}mbit, above the link's; "
                "lower them",
            )
