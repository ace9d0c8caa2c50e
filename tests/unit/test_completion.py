"""`eldp completion`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from eldp.cli.main import cli


@pytest.mark.parametrize(
    ("words", "offered"),
    [("doc", ["doctor"]), ("show pa", ["paths"]), ("top --in", ["--interval"])],
)
def test_bash_completes_commands_and_options(words, offered):
    script = f"""
        eval "$(eldp completion bash)"
        COMP_WORDS=(eldp {words}) COMP_CWORD={len(words.split())}
        function=$(complete -p eldp | sed 's/.*-F \\([^ ]*\\).*/\\1/')
        $function eldp; echo "${{COMPREPLY[@]}}"
    """
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    result = subprocess.run(
        ["bash", "-c", script], env=os.environ | path, capture_output=True, text=True
    )
    assert result.stdout.split() == offered, result.stderr


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_each_shell_gets_its_own_script(shell):
    assert (
        f"_ELDP_COMPLETE={shell}_complete" in CliRunner().invoke(cli, ["completion", shell]).output
    )


def test_an_unknown_shell_is_bad_usage():
    result = CliRunner().invoke(cli, ["completion", "csh"])
    assert result.exit_code == 2
    assert "bash" in result.output
