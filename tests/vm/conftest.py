"""These tests run only in the guest of `make test-vm`, where no test may be skipped."""

import os
from contextlib import closing
from pathlib import Path

import pytest

from eldp.lab import Lab, Router
from tests.vm.nics import Nics


def pytest_collection_modifyitems(config, items):
    if "ELDP_TEST_GUEST" not in os.environ:
        raise pytest.UsageError("tests/vm changes the machine that it runs on; use `make test-vm`")
    if not Path(os.environ["ELDP_CAPTURES"]).is_dir():
        config.hook.pytest_deselected(items=[i for i in items if "captures" in i.fixturenames])
        items[:] = [item for item in items if "captures" not in item.fixturenames]


def pytest_sessionfinish(session):
    if session.config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="module")
def module_lab():
    """A lab that a module's tests share, since a daemon starts slowly under emulation."""
    with Lab() as lab:
        yield lab
        assert not [name for name, log in _logs(lab).items() if "Traceback" in log]


@pytest.fixture(scope="module")
def nics():
    """The guest's NICs. They are taken out of their labs when the module ends."""
    with closing(Nics()) as nics:
        yield nics


@pytest.fixture(autouse=True)
def _show_logs(request):
    lab = request.getfixturevalue("module_lab") if "module_lab" in request.fixturenames else None
    yield
    for name, log in _logs(lab).items() if lab else ():
        print(f"--- log of {name}\n{log[-3000:]}")


def _logs(lab):
    return {n.name: n.log for n in lab.nodes.values() if isinstance(n, Router) and n.daemon}
