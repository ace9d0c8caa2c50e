"""Runs pytest in an emulated machine: `boot.py KERNEL_FOLDER[,PARAMETER...] ARGUMENT...`.

The guest reads the host's /usr, Python and this project over 9p, and writes only to memory and to
a temporary folder. The parameters are the kernel's, such as ipv6.disable=1.
"""

import compileall
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import wires

from eldp.datapath import bcc_child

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
# With a thread for each core, QEMU 7.2 may go on running code that the kernel has patched on
# another. The guest then panics at a breakpoint that is no longer there.
ACCELERATOR = "tcg,thread=single"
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
    "ELDP_TEST_SPOOL": "/spool",
    "HOME": "/root",
    "LANG": "C.UTF-8",
}
PYTEST = (sys.executable, "-m", "pytest", "--timeout=900", "-p", "no:cacheprovider")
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
cd {project} && cp --remove-destination tests/vm/sitecustomize.py {library} &&
    modprobe -a mpls_router mpls_iptunnel mpls_gso 8021q veth && modprobe bonding max_bonds=0 &&
    {command}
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
    command = shlex.join(("env", *variables, *PYTEST, *arguments))
    project, library = shlex.quote(str(PROJECT)), shlex.quote(sysconfig.get_path("stdlib"))
    (root / "run-tests").write_text(
        SCRIPT.format(project=project, library=library, command=command)
    )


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


def qemu_command(kernel, parameters, folder, console):
    def escaped(path):
        return str(path).replace(",", ",,")

    machine, serial = MACHINES[platform.machine()]
    (image,) = kernel.glob("boot/vmlinuz-*")
    command = [
        *(f"qemu-system-{platform.machine()}", *machine.split(), "-accel", ACCELERATOR),
        *("-smp", "2", "-m", "3G", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"),
        *("-kernel", image, "-initrd", folder / "initramfs", "-serial", f"file:{console}"),
        *("-append", f"console={serial} quiet panic=-1 {FOR_EMULATION} {' '.join(parameters)}"),
        *("-device", "virtio-serial-pci"),
        *("-chardev", "stdio,id=output", "-device", "virtserialport,chardev=output,nr=1"),
        *("-chardev", f"file,id=status,path={escaped(folder)}/status"),
        *("-device", "virtserialport,chardev=status,nr=2"),
        *("-virtfs", f"local,path={escaped(folder)}/spool,mount_tag=spool,security_model=none"),
        *wires.qemu_options(),
    ]
    for number, path in enumerate(shares(kernel).values()):
        options = f"mount_tag=share{number},security_model=none,readonly=on,multidevs=remap"
        command += ["-virtfs", f"local,path={escaped(path)},{options}"]
    (folder / "wires").write_text("".join(f"{line}\n" for line in wires.ip_commands()))
    alone = "unshare --net setpriv --pdeathsig KILL"  # it must not outlive a run that is killed
    return [*alone.split(), "sh", "-c", 'ip -batch "$0" && exec "$@"', folder / "wires", *command]


def write_bytecode(arguments):
    """For the project, and for what pytest rewrites: the guest would compile it at every start."""
    for package in ("eldp", "tests/support"):
        compileall.compile_dir(PROJECT / package, quiet=1)
    variables = os.environ | ENVIRONMENT | {"PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run([*PYTEST, "--collect-only", *arguments], env=variables, capture_output=True)


def compile_for_guest(spool):
    """The other half of sitecustomize.py."""
    for job in spool.glob("*.job"):
        bcc = [sys.executable, "-I", bcc_child.__file__]
        done = subprocess.run(bcc, input=job.read_text(), capture_output=True, text=True)
        output = done.stderr if done.returncode else done.stdout
        job.with_suffix(".answer").write_text(f"{done.returncode}\n{output}")
        job.unlink()


def run(command, spool):
    silence, _ = os.pipe()  # at the end of its input, QEMU would close the guest's output too
    deadline = time.monotonic() + TIME_LIMIT
    with subprocess.Popen(command, stdin=silence) as qemu:
        try:
            while qemu.poll() is None and time.monotonic() < deadline:
                compile_for_guest(spool)
                time.sleep(0.1)
        finally:
            qemu.kill()


def main(machine, *arguments):
    os.umask(0o022)
    kernel_folder, *parameters = machine.split(",")
    kernel = Path(kernel_folder).resolve()
    console = kernel.parent / "-".join((kernel.name, *parameters, "console.log"))
    write_bytecode(arguments)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "spool").mkdir()
        (folder / "status").touch()
        console.write_text("")
        write_initramfs(folder, kernel, arguments)
        run(qemu_command(kernel, parameters, folder, console), folder / "spool")
        if status := (folder / "status").read_text():
            return int(status)
        return f"{console.read_text(errors='replace')[-4000:]}\nThe guest gave no result."


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
