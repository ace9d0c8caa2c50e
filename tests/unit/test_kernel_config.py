from pathlib import Path

import pytest

from eldp.config.kernel import KernelConfig
from eldp.config.load import parse_config
from eldp.errors import ConfigError
from eldp.model.prefix import Prefix


def load(kernel):
    return parse_config({"node": {"edge": ["ce0"]}, "kernel": kernel}, Path("eldp.toml"))


def test_labels_are_exported_and_nothing_is_imported_by_default():
    kernel = load({}).section(KernelConfig)
    assert kernel == KernelConfig()
    assert (kernel.export_labels, kernel.export_fecs, kernel.import_routes) == (True, False, False)


@pytest.mark.parametrize(
    ("fec", "capable"),
    [
        ("198.19.0.0/24", True),
        ("198.19.0.9/32", True),
        ("198.19.0.0/23", False),
        ("198.19.1.1/32", False),
        ("2001:db8:1::/48", True),
        ("::/0", False),
    ],
)
def test_a_fec_is_capable_only_within_a_listed_prefix(fec, capable):
    kernel = load({"import": True, "elc": ["198.19.0.0/24", "2001:db8::/32"]}).section(KernelConfig)
    assert kernel.is_capable(Prefix.parse(fec)) == capable


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ({"imports": True}, 'did you mean "import"'),
        ({"import": "yes"}, "must be true or false"),
        ({"elc": ["198.19.0.1/24"]}, "host bits are set"),
        ({"input": ["ce0"]}, "an edge interface takes no labelled packets"),
        ({"export": False, "export_fecs": True}, "needs export = true"),
        ({"export": False, "input": ["eth9"]}, "needs export = true"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(kernel, message):
    with pytest.raises(ConfigError, match=f"eldp.toml: kernel.*{message}"):
        load(kernel)


def test_elc_without_import_is_warned_of():
    assert "no effect without import" in load({"elc": ["198.19.0.0/24"]}).warnings[0]
