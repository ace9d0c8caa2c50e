"""Examines the host for `eldp doctor`, with or without a daemon, and changes nothing."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from eldp.config.load import Config, load_config
from eldp.config.reader import suggest
from eldp.control import request
from eldp.daemon.queues import examine_queues
from eldp.datapath.dataplane import Dataplane, compile_dataplane
from eldp.datapath.libbpf import require_privilege
from eldp.datapath.settings import Settings
from eldp.errors import ConfigError, EldpError
from eldp.features.host.concerns import find_concerns
from eldp.features.host.foreign import enslaved
from eldp.features.offloads.needs import diagnose, needs_for, needs_of, survey
from eldp.features.offloads.via_tc import hidden_tags
from eldp.kernel import ethtool
from eldp.kernel.devices import RedirectTargets
from eldp.kernel.policy import PolicyWatcher
from eldp.kernel.watch import read_links
from eldp.model.forwarding import L2Rewrite, Role
from eldp.model.host import Link
from eldp.model.interface import find_interface
from eldp.model.notice import Level, Notice
from eldp.router.interfaces import assignments
from eldp.router.settings import settings_for
from eldp.router.xdp import own_program
from eldp.state import State
from eldp.steps import finish

DEFAULT_FILE = Path("/etc/eldp/eldp.toml")
OLDEST_KERNEL = (6, 1)

# Linux 6.1 cannot be asked, and attaching a program to find out would reset the device.
_NATIVE_DRIVERS = {
    *("bnxt_en", "ena", "fsl_dpaa2_eth", "fsl_enetc", "gve", "hv_netvsc", "i40e", "ice", "igb"),
    *("igc", "ixgbe", "mana", "mlx4_en", "mlx5_core", "mvneta", "mvpp2", "qede", "sfc", "tun"),
    *("veth", "virtio_net"),
}


def examine(state: State, file: Path | None, further: Sequence[str] = ()) -> Iterator[Notice]:
    yield _kernel()
    status: dict[str, Any] = {}
    try:
        status = request(state.folder, "show", table="status")
        yield _daemon(status)
        for row in status.get("notices", ()):
            yield Notice(Level(row["level"]), row["subject"], row["text"], row["remedy"])
    except EldpError as error:
        yield Notice.of(Level.NOTE, "daemon", error)
    config, own_names = None, read_links().own_names()
    further = [own_names.get(name, name) for name in further]
    if file := file or status.get("config") or (DEFAULT_FILE.exists() and DEFAULT_FILE) or None:
        try:
            config = load_config(Path(file), own_names)
            yield Notice(Level.OK, "config", f"{file} is valid")
            yield from (Notice.of(Level.WARNING, "config", text) for text in config.warnings)
        except ConfigError as error:
            yield Notice.of(Level.ERROR, "config", error)
    elif not further:
        yield Notice(Level.NOTE, "config", f"no {DEFAULT_FILE}", "give -c FILE, or interfaces")
    try:
        require_privilege()
    except EldpError as error:
        privileged = False
        yield Notice.of(Level.WARNING, "bcc", f"not tried: {error}")
    else:
        privileged = True
        yield _data_plane(state, config)
    if _sysctl("core", "bpf_jit_enable") == 0:
        text = "BPF is interpreted, which is slow"
        yield Notice(Level.WARNING, "sysctl", text, _set(1, "core", "bpf_jit_enable"))
    if privileged and config and not status.get("ready"):
        yield from _policy(config)
    yield from _interfaces(state if privileged else None, config, further)
    if config:
        yield from examine_queues(read_links(), config, _labelled_by_core(state))


def _labelled_by_core(state: State) -> dict[int, int]:
    try:
        return dict(request(state.folder, "show", table="labelled by core"))
    except EldpError:
        return {}


def _kernel() -> Notice:
    release = os.uname().release
    if tuple(map(int, re.findall(r"\d+", release)[:2])) >= OLDEST_KERNEL:
        return Notice(Level.OK, "kernel", f"Linux {release}")
    remedy = "use Linux {}.{} or later".format(*OLDEST_KERNEL)
    return Notice(Level.WARNING, "kernel", f"eldp is not tested on Linux {release}", remedy)


def _daemon(status: dict[str, Any]) -> Notice:
    if not status["ready"]:
        return Notice(Level.NOTE, "daemon", "starting")
    if error := status["reload_error"]:
        return Notice.of(Level.WARNING, "daemon", f"the last reload was refused: {error}")
    for fault in status.get("faults", ()):
        return Notice.of(Level.ERROR, "daemon", f"{fault['what']}: {fault['error']}")
    return Notice(Level.OK, "daemon", f"eldp {status['version']} is ready")


def _data_plane(state: State, config: Config | None) -> Notice:
    """Has bcc compile it, past any cache of this router's, and the verifier judge it."""
    settings = settings_for(config) if config else Settings()
    try:
        program = Dataplane(
            compile_dataplane(settings),
            settings,
            seed=0,
            punt_rate=1,
            state_dir=f"{state.name} (doctor)",
            locate=lambda hop: L2Rewrite(),
        ).program
    except (EldpError, OSError) as error:
        return Notice.of(Level.ERROR, "bcc", error)
    return Notice(Level.OK, "bcc", f"compiles the program {program.name}, and the kernel loads it")


def _policy(config: Config) -> Sequence[Notice]:
    """What a daemon would say."""
    host = read_links()
    watcher = PolicyWatcher(host.skipped)
    try:
        for read in (watcher.read_rules, watcher.read_ipsec, watcher.read_firewall):
            finish(read())
    except OSError as error:
        return [Notice(Level.WARNING, "policy", f"cannot be read: {error.strerror}")]
    roles = {name: one.role for name, one in assignments(config).items()}
    return finish(find_concerns(watcher.policy, host, roles)).notices


def _interfaces(
    state: State | None, config: Config | None, further: Sequence[str]
) -> Iterator[Notice]:
    host = read_links()
    with contextlib.closing(RedirectTargets()) as targets:
        unable = targets.unable()
    roles = {name: a.role for name, a in assignments(config).items()} if config else {}
    links: dict[Link, Role] = {}
    for name, role in (dict.fromkeys(further, Role.CORE) | roles).items():
        interface = find_interface(host, name)
        if interface is None or not interface.link.ethernet:
            usable = [link.name for link in host.links.values() if link.ethernet]
            yield Notice(Level.ERROR, name, "no such Ethernet interface", suggest(name, usable))
            continue
        links[interface.link] = role
        for device in interface.devices:
            yield _driver(state, device)
            yield from _device(device, device.index not in unable)
    others = {name: Role.CORE for name in further if name not in roles}
    needs = [*(needs_of(host, config) if config else ()), *needs_for(host, others, managed=True)]
    yield from diagnose(survey(needs))
    yield from filter(None, hidden_tags(host, config) if config else ())
    yield from enslaved(host, (link.name for link in links))
    yield from _mtus(links)
    if links:
        yield from list(_sysctls(links)) or [Notice(Level.OK, "sysctl", "forwarding, rp_filter")]


def _driver(state: State | None, device: Link) -> Notice:
    name, driver = device.name, device.kind or "unknown"
    with contextlib.suppress(OSError):
        driver = ethtool.driver(name)
    try:
        attached = own_program(device.index, name, state.name) if state else None
    except EldpError as error:
        return Notice.of(Level.ERROR, name, error)
    if attached and attached[0] == "generic":
        remedy = 'the log says why the driver refused, unless node.xdp is "generic"'
        return Notice(Level.WARNING, name, f"{driver}, in generic XDP, which is slow", remedy)
    if attached:
        return Notice(Level.OK, name, f"{driver}, in native XDP")
    if driver in _NATIVE_DRIVERS:
        return Notice(Level.OK, name, f"{driver}, which has native XDP")
    text = f"{driver} is not known to have native XDP, and generic XDP is slow"
    return Notice(Level.WARNING, name, text, "`eldp show status` gives the mode once it runs")


def _device(device: Link, takes_redirects: bool) -> Iterator[Notice]:
    name = device.name
    if not device.up:
        remedy = f"run `ip link set {name} up`, and check its far end"
        yield Notice(Level.WARNING, name, "down, or without carrier", remedy)
    if device.kind == "veth" and device.up and not takes_redirects:
        text = "its peer takes no XDP redirects, so frames leave through the kernel"
        yield Notice(Level.WARNING, name, text, "run `ethtool -K PEER gro on` for its peer")
    if device.kind == "veth" and device.remote:
        text = "its peer is in another namespace, where offloads cannot be seen"
        yield Notice(
            Level.NOTE, name, text, "make sure of `ethtool -K PEER tx off txvlan off` there"
        )


def _mtus(links: dict[Link, Role]) -> Iterator[Notice]:
    edge = max((link.mtu for link, role in links.items() if role is Role.EDGE), default=0)
    needed = edge + 3 * 4
    for link, role in links.items():
        if role is Role.CORE and link.mtu < needed:
            text = f"MTU {link.mtu} is too small for {edge} bytes under a label, an ELI and an EL"
            remedy = f"run `ip link set {link.name} mtu {needed}` or more, at both ends"
            yield Notice(Level.NOTE, link.name, text, remedy)


def _sysctls(links: dict[Link, Role]) -> Iterator[Notice]:
    def warning(text: str, remedy: str) -> Notice:
        return Notice(Level.WARNING, "sysctl", text, remedy)

    unrouted = "the kernel drops the unlabelled packets that eldp leaves to it"
    key: tuple[str, ...]
    off = [k for link in links if _sysctl(*(k := ("ipv4", "conf", link.name, "forwarding"))) == 0]
    for key in off if _sysctl("ipv4", "ip_forward") or not off else [("ipv4", "ip_forward")]:
        yield warning(f"IPv4 forwarding is off: {unrouted}", _set(1, *key))
    uses_ipv6 = any(a.version == 6 and not a.is_link_local for k in links for a in k.addresses)
    if uses_ipv6 and _sysctl(*(key := ("ipv6", "conf", "all", "forwarding"))) == 0:
        yield warning(f"IPv6 forwarding is off: {unrouted}", _set(1, *key))
    for link in (link for link, role in links.items() if role is Role.CORE):
        # The higher of the two values counts, so 2 on the interface overrules a 1 for all.
        if max(_sysctl("ipv4", "conf", name, "rp_filter") or 0 for name in ("all", link.name)) == 1:
            text = f"strict rp_filter on {link.name} drops what an LSP brings for this router"
            yield warning(text, _set(2, "ipv4", "conf", link.name, "rp_filter"))


def _sysctl(*key: str) -> int | None:
    try:
        return int(Path("/proc/sys/net", *key).read_text())
    except OSError:
        return None


def _set(value: int, *key: str) -> str:
    return f"run `sysctl -w net.{'.'.join(part.replace('.', '/') for part in key)}={value}`"
