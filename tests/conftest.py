"""Fixtures that every suite shares."""

import os
import random
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from eldp.lab import Lab, Router

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=int(os.environ.get("ELDP_TEST_EXAMPLES", "100")),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

LONGEST = ("test_packaging", "test_faults", "test_upgrade", "test_restarts", "test_soak")


def pytest_configure(config):
    """Tests share compiled programs, which are keyed by their source and constants."""
    os.environ.setdefault("ELDP_CACHE_DIR", str(config.rootpath / "build" / "compiled"))


def pytest_collection_modifyitems(items):
    """The longest files go first and the shortest last, so that all workers end together."""

    def rank(item):
        return item.path.stem not in LONGEST, item.path.parent.name != "netns"

    items.sort(key=rank)


def pytest_runtest_setup(item):
    if os.geteuid() != 0 and "unit" not in item.path.parts:
        pytest.skip("needs root")


@pytest.fixture(autouse=True)
def _seeded_jitter():
    """The protocols' timers draw on the shared generator. ELDP_TEST_SEED tries other timings."""
    random.seed(int(os.environ.get("ELDP_TEST_SEED", "1")))


@pytest.fixture(scope="session")
def captures():
    """The folder of public packet captures."""
    default = Path(__file__).parents[2] / "shared" / "captures"
    folder = Path(os.environ.get("ELDP_CAPTURES", default))
    if not folder.is_dir():
        pytest.skip(f"the public captures are not in {folder}; set ELDP_CAPTURES")
    return folder


@pytest.fixture
def lab():
    """An empty lab. Its daemons' logs are shown on a failure, and must hold no traceback."""
    with Lab() as lab:
        yield lab
        routers = [node for node in lab.nodes.values() if isinstance(node, Router) and node.daemon]
        for router in routers:
            print(f"--- log of {router.name}\n{router.log[-6000:]}")
        assert not [router.name for router in routers if "Traceback" in router.log]
