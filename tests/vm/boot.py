"""Runs pytest in an emulated machine with no network device: `boot.py KERNEL_FOLDER ARGUMENT...`.

The guest reads the host's /usr, Python and this project over 9p, and writes only to memory.
"""

import compileall
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
CAPTURES = Path(os.environ.get("ELDP_CAPTURES", PROJECT.parent / "shared" / "captures")).resolve()
TIME_LIMIT = 3600
MACHINES = {
    "x86_64": ("-machine q35 -cpu qemu64", "ttyS0"),
    "aarch64": ("-machine virt -cpu cortex-a72", "ttyAMA0"),
}
# With fixed addresses, QEMU translates a library once and not for each process. A busy host must
# not look like broken hardware.
FOR_EMULATION = "norandmaps mitigations=off init_on_alloc=0 no_timer_check tsc=reliable nowatchdog"
BOOT_MODULES = ("virtio_pci", "virtio_console", "9pnet_virtio", "9p", "overlay")
FROM_ETC = (
    *("alternatives", "group", "iproute2", "ld.so.cache", "nsswitch.conf", "os-release"),
    *("pam.d/frr", "passwd", "protocols", "services"),
)
ENVIRONMENT = {
    "ELDP_CAPTURES": str(CAPTURES),
    "ELDP_LAB_PATIENCE": "5",
    "ELDP_TEST_EXAMPLES": os.environ.get("ELDP_TEST_EXAMPLES", "3"),
    "ELDP_TEST_GUEST": "1",
    "HOME": "/root",
    "LANG": "C.UTF-8",
}
UNIT = """\
[Unit]
Wants=systemd-journald.service
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate

[Service]
Type=oneshot
ExecStart=/bin/sh /run-tests
"""
SCRIPT = """\
exec >"$(echo /dev/vport*p1)" 2>&1
uname -srm
modprobe -a mpls_router mpls_iptunnel mpls_gso 8021q veth && modprobe bonding max_bonds=0 &&
    cd {project} && {command}
echo $? >"$(echo /dev/vport*p2)"
"""


def shares(kernel):
    """The host's folders, by their place in the guest."""
    wanted = {Path("/usr"), PROJECT, Path(sys.prefix), Path(sys.base_prefix), CAPTURES}
    outermost = sorted(path for path in wanted if path.is_dir() and not wanted & {*path.parents})
    return {path: path for path in outermost} | {Path("/usr/lib/modules"): kernel / "lib/modules"}


def write_skeleton(root, arguments):
    """All of the guest's root but the shares. No unit or setting of the host's /etc is in it."""
    for name in ("dev", "etc/systemd/system", "proc", "root", "run", "sys", "tmp", "var/tmp"):
        (root / name).mkdir(parents=True)
    for name in ("tmp", "var/tmp"):
        (root / name).chmod(0o1777)
    for name in ("bin", "lib", "lib64", "sbin"):
        (root / name).symlink_to(f"usr/{name}")
    (root / "var/run").symlink_to("/run")
    for source in (Path("/etc", name) for name in FROM_ETC):
        copy = root / source.relative_to("/")
        copy.parent.mkdir(exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, copy, symlinks=True)
        elif source.exists():
            shutil.copy(source, copy)
    (root / "etc/machine-id").write_text("6790" * 8 + "\n")
    units = root / "etc/systemd/system"
    (units / "tests.service").write_text(UNIT)
    # Nothing else starts: the targets that a service waits for are reached at once.
    for target in ("sysinit", "basic"):
        (units / f"{target}.target").write_text("[Unit]\nDefaultDependencies=no\n")
        for wanted in Path(f"/lib/systemd/system/{target}.target.wants").glob("*"):
            if "journald" not in wanted.name:
                (units / wanted.name).symlink_to("/dev/null")
    variables = (f"{name}={value}" for name, value in ENVIRONMENT.items())
    pytest = (sys.executable, "-m", "pytest", "--timeout=900", "-p", "no:cacheprovider")
    command = shlex.join(("env", *variables, *pytest, *arguments))
    script = SCRIPT.format(project=shlex.quote(str(PROJECT)), command=command)
    (root / "run-tests").write_text(script)


def write_initramfs(folder, kernel, arguments):
    root = folder / "root"
    write_skeleton(root / "skeleton", arguments)
    shutil.copy("/bin/busybox", root)
    shutil.copy(Path(__file__).with_name("init"), root)
    places = (f"share{number} {place}\n" for number, place in enumerate(shares(kernel)))
    (root / "shares").write_text("".join(places))
    (version,) = os.listdir(kernel / "lib/modules")
    query = ["/sbin/modprobe", "-d", kernel, "-S", version, "-a", "--show-depends", *BOOT_MODULES]
    steps = dict.fromkeys(subprocess.check_output(query, text=True).splitlines())
    (root / "modules").mkdir()
    for number, step in enumerate(steps):
        if step.startswith("insmod "):
            module = Path(step.removeprefix("insmod ").strip())
            shutil.copy(module, root / "modules" / f"{number:02}-{module.name}")
    pack = "find . | cpio --quiet --create --format newc --owner 0:0 >../initramfs"
    subprocess.run(pack, shell=True, cwd=root, check=True)
    return folder / "initramfs"


def qemu_command(kernel, initramfs, status, console):
    def escaped(path):
        return str(path).replace(",", ",,")

    machine, serial = MACHINES[platform.machine()]
    (image,) = kernel.glob("boot/vmlinuz-*")
    command = [
        *(f"qemu-system-{platform.machine()}", *machine.split(), "-accel", "tcg,thread=multi"),
        *("-smp", "2", "-m", "3G", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"),
        *("-kernel", image, "-initrd", initramfs, "-serial", f"file:{console}"),
        *("-append", f"console={serial} quiet panic=-1 {FOR_EMULATION}"),
        *("-device", "virtio-serial-pci"),
        *("-chardev", "stdio,id=output", "-device", "virtserialport,chardev=output,nr=1"),
        *("-chardev", f"file,id=status,path={escaped(status)}"),
        *("-device", "virtserialport,chardev=status,nr=2"),
    ]
    for number, path in enumerate(shares(kernel).values()):
        options = f"mount_tag=share{number},security_model=none,readonly=on,multidevs=remap"
        command += ["-virtfs", f"local,path={escaped(path)},{options}"]
    return command


def main(kernel_folder, *arguments):
    os.umask(0o022)
    kernel = Path(kernel_folder).resolve()
    console = kernel.parent / "console.log"
    compileall.compile_dir(PROJECT / "eldp", quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        initramfs = write_initramfs(Path(folder), kernel, arguments)
        status = Path(folder, "status")
        command = qemu_command(kernel, initramfs, status, console)
        silence, _ = os.pipe()  # at the end of its input, QEMU would close the guest's output too
        subprocess.run(command, stdin=silence, timeout=TIME_LIMIT, check=True)
        if not status.read_text():
            return f"{console.read_text(errors='replace')[-4000:]}\nThe guest gave no result."
        return int(status.read_text())


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
