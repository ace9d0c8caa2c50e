"""Each way to install eldp gives a command that runs the demo, away from the checkout."""

import gzip
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]

pytestmark = pytest.mark.timeout(900)


def run(*argv, cwd="/"):
    """Without the compiled programs of other tests, or the flags of an outer make."""
    hidden = ("ELDP_CACHE_DIR", "PYTHONPATH", "MAKEFLAGS")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    result = subprocess.run(argv, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def runs_the_demo(command):
    return "Nothing was lost" in run(command, "demo", "--flows", "500")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_plain_venv_runs_the_demo(tmp_path, source):
    pip = (tmp_path / "venv/bin/pip", "--quiet")
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, CHECKOUT)
        run(*pip, "install", "--no-compile", *tmp_path.glob("eldp-*.whl"))
    else:  # of the files as they are, committed or not
        copy = tmp_path / "eldp.git"
        git = (
            "git",
            f"--git-dir={copy}",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@localhost",
        )
        run("git", "init", "--bare", copy)
        run(*git, "--work-tree=.", "add", ".", cwd=CHECKOUT)
        run(*git, "--work-tree=.", "commit", "--no-gpg-sign", "-m", "All", cwd=CHECKOUT)
        run(*pip, "install", "--no-compile", f"git+file://{copy}")
    assert runs_the_demo(tmp_path / "venv/bin/eldp")


def test_the_deb_holds_what_make_install_lays_out_and_make_uninstall_removes_it(tmp_path):
    tree = tmp_path / "un packed"
    run("make", "deb", f"DIST={tmp_path}", cwd=CHECKOUT)
    (package,) = tmp_path.glob("eldp_*_all.deb")
    assert "python3-bpfcc" in run("dpkg-deb", "--field", package, "Depends")
    run("dpkg-deb", "--extract", package, tree)

    unit = (tree / "usr/lib/systemd/system/eldp.service").read_text()
    assert re.findall(r"^Exec\w+=(\S+)", unit, re.MULTILINE) == ["/usr/bin/eldp"] * 2
    assert "_ELDP_COMPLETE" in (tree / "usr/share/bash-completion/completions/eldp").read_text()
    page = gzip.decompress((tree / "usr/share/man/man1/eldp.1.gz").read_bytes()).decode()
    assert '.SS "eldp route add [OPTIONS] PREFIX|LABEL"' in page
    assert not list(tree.rglob("*.pyc"))
    assert runs_the_demo(tree / "usr/bin/eldp")

    (configuration := tree / "etc/eldp/eldp.toml").touch()
    run("make", "uninstall", f"DESTDIR={tree}", "PREFIX=/usr", cwd=CHECKOUT)
    assert [file for file in tree.rglob("*") if not file.is_dir()] == [configuration]
