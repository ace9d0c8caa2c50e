"""A mistake is refused with its file, key, value and remedy; a file loads however it was saved."""

import json
import os
import resource
import subprocess
import sys

import pytest

from eldp.config.load import load_config
from eldp.errors import ConfigError
from eldp.model.prefix import Prefix

NODE = '[node]\ncore = ["core0"]\nedge = ["ce0"]\n'
PATH = 'paths = [{ via = "198.18.1.2", labels = [16009, "EL", 17] }]\n'
FEC = '[[fec]]\nprefix = "198.18.9.0/24"\n'
SLICING = f"{NODE}[slicing]\nslid_bits = 4\n"
WIRE = f'[[pseudowire]]\ndev = "ce1"\nin = 100\n{PATH}'
VRF = '[[vrf]]\nname = "blue"\ninterfaces = "ce2"\nlabel = 200\n'


def labels(stack, node=""):
    return f'{NODE}{node}\n{FEC}paths = [{{ via = "198.18.1.2", labels = {stack} }}]'


@pytest.fixture
def load(tmp_path):
    def load(text, **files):
        for name, content in {"eldp.toml": text, **files}.items():
            data = content if isinstance(content, bytes) else content.encode()
            (tmp_path / name).write_bytes(data)
        return load_config(tmp_path / "eldp.toml")

    return load


@pytest.mark.parametrize(
    ("text", "place", "remedy"),
    [
        (f"{NODE}erdl = 4", "node.erdl: ", 'did you mean "erld"'),
        (f"{NODE}erld = 33", "node.erld = 33", "from 0 to 32"),
        (f"{NODE}erld = true", "node.erld = true", "whole number"),
        (f'{NODE}elc = "no"', 'node.elc = "no"', "without quotes"),
        (f"{NODE}msd = 1\nMSD = 2", "node.MSD = 2", "remove one"),
        ('[node]\ncore = "a"\nedge = "a"', 'node.core = "a"', "name an interface once"),
        (f"{NODE}spread = {{ core9 = [0] }}", "node.spread.core9", "not in node.core"),
        (f"{NODE}spread.core0 = [0, 60000]", "node.spread.core0", "core 60000 is not online"),
        (f"{NODE}spread.core0 = [0, 0]", "node.spread.core0 = [0, 0]", "name each once"),
        (f"{NODE}spread.core0 = []", "node.spread.core0 = []", 'or "all"'),
        (f'{NODE}spread = "some"', 'node.spread = "some"', 'or "all"'),
        ("", "node.core", "list some"),
        ("[node", "not valid TOML", "Expected"),
        (labels("[1048576]"), "fec[1].paths[1].labels = 1048576", "from 16 to 1048575"),
        (labels("[15]"), "fec[1].paths[1].labels = 15", "reserved"),
        (labels("[16, 7, 99]"), "labels = 7", 'write "EL"'),
        (labels("[16, 3]"), "labels = [16, 3]", "put it first"),
        (labels('[16, "EL", "EL"]'), 'labels = [16, "EL", "EL"]', "remove one"),
        (labels('[16, "EL"]', "msd = 2"), 'labels = [16, "EL"]', "raise node.msd"),
        (f"{NODE}{FEC}{PATH}{FEC}{PATH}", 'fec[2].prefix = "198.18.9.0/24"', "list a prefix once"),
        (f"{NODE}{FEC}", "fec[1].paths", "add paths"),
        (f"{NODE}{FEC.replace('.0/', '.1/')}{PATH}", "198.18.9.1/24", "write 198.18.9.0/24"),
        (f'{NODE}[[fec]]\nprefix = "127.0.0.0/16"\n{PATH}', "127.0.0.0/16", "remove this"),
        (f'{NODE}{FEC}paths = [{{ via = "fe80::1" }}]', 'via = "fe80::1"', "add dev"),
        (NODE + "[[label]]\nin = 16\npop = true\n" * 2, "label[2].in = 16", "label[1] has"),
        (f"{NODE}[[label]]\nin = 7\npop = true", "label[1].in = 7", "reserved"),
        (f"{NODE}[[label]]\nin = 16\npop = true\n{PATH}", "label[1].paths", "remove pop"),
        (f"{SLICING}[[slice]]\nid = 16", "slice[1].id = 16", "raise slicing.slid_bits"),
        (f"{SLICING}mark_bit = 0", "slicing.mark_bit = 0", "spi_bit has this control bit"),
        (f"{SLICING}{FEC}slice = 3\n{PATH}", "fec[1].slice = 3", "define it"),
        (f"{SLICING}[[slice]]\nid = 1\nrate = {{ core0 = 50 }}", "rate.core0 = 50", '"50mbit"'),
        (
            f'{SLICING}link_rate.core0 = "1mbit"\n[[slice]]\nid = 1\nrate.core0 = "2mbit"',
            'slicing.link_rate.core0 = "1mbit"',
            "add up to 2mbit",
        ),
        (f"{NODE}{WIRE}{VRF.replace('200', '100')}", "in = 100", "vrf[1] has this label"),
        (f"{NODE}{WIRE}{VRF.replace('ce2', 'ce1')}", 'dev = "ce1"', "vrf[1] has this interface"),
        (f"{NODE}{WIRE.replace('ce1', 'core0')}", 'dev = "core0"', "a core interface"),
        (f"{NODE}{WIRE.replace(', 17', '')}", "pseudowire[1].paths", "the far end's label"),
        (f'{NODE}{VRF}{FEC}vrf = "blue"\nover = "198.19.0.1"', "fec[1].over", "its VPN label"),
        (f'{NODE}{FEC}vrf = "red"\n{PATH}', 'fec[1].vrf = "red"', "define it"),
    ],
)
def test_a_mistake_names_the_file_the_key_the_value_and_the_remedy(load, text, place, remedy):
    with pytest.raises(ConfigError) as caught:
        load(text)
    assert all(words in str(caught.value) for words in ("eldp.toml: ", place, remedy))


def test_few_entropy_bits_draw_a_warning(load):
    assert "leaves 8 bits of entropy" in load(SLICING.replace("4", "12")).warnings[0]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_load_however_they_were_saved(load, encoding, ending):
    def saved(text):
        return text.replace("\n", ending).encode(encoding)

    text = f'# café\n\n{NODE}\n[[fec]]\nprefix_file = "list"\n{PATH}'
    prefixes = "# sites\n\n  198.18.9.0/24\t\n2001:DB8::/32 # all\n198.18.0.1"
    wanted = {Prefix.parse(p) for p in ("198.18.9.0/24", "2001:db8::/32", "198.18.0.1/32")}
    assert load(saved(text), list=saved(prefixes)).routes.fecs[None].keys() == wanted


def test_keywords_units_and_addresses_take_either_case_and_stray_spaces(load):
    tidy = (
        f'{NODE}ttl = "pipe"\n[[fec]]\nprefix = "2001:db8:a::/48"\n{PATH}'
        '[slicing]\nslid_bits = 4\n[[slice]]\nid = 1\nrate = { core0 = "1.5mbit" }'
    )
    typed = tidy
    for old, new in (
        ('ttl = "pipe"', 'TTL = " Pipe "'),
        ("2001:db8:a::/48", " 2001:DB8:A::/48"),
        ('"EL"', '"el "'),
        ("1.5mbit", "1.5 Mbit/s"),
        ("[[fec]]", "[[FEC]]"),
    ):
        typed = typed.replace(old, new)
    one, other = load(tidy), load(typed)
    assert (one.node, one.routes.fecs, one.sections) == (
        other.node,
        other.routes.fecs,
        other.sections,
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("198.18.9.1/24", "host bits are set"),
        ("198.18.9.0/33", "not a prefix"),
        ("198.018.9.0/24", "not a prefix"),
        ("224.0.0.0/8", "never forwarded"),
    ],
)
def test_a_bad_line_of_a_prefix_file_is_named(load, line, cause):
    with pytest.raises(ConfigError, match=f'list:3: "{line}": .*{cause}'):
        load(f'{NODE}[[fec]]\nprefix_file = "list"\n{PATH}', list=f"198.18.0.0/24\n\n{line}\n")


def test_a_published_list_may_repeat_itself_but_not_another_route(load):
    listed = "; a list\n198.18.0.0/24 ; one use\n198.18.0.0/24\N{NO-BREAK SPACE}// another\n"
    fec = f'[[fec]]\nprefix_file = "list"\n{PATH}'
    assert list(map(str, load(NODE + fec, list=listed).routes.fecs[None])) == ["198.18.0.0/24"]
    with pytest.raises(ConfigError, match=r'fec\[2\].*list:2: "198.18.0.0/24": duplicate route'):
        load(f"{NODE}{fec}\n{fec}", list=listed)


def test_an_invisible_character_in_a_value_or_a_list_is_named(load):
    for keys, files in (
        ('prefix = "198.18.0.0\N{ZERO WIDTH SPACE}/24"', {}),
        ('prefix_file = "list"', {"list": "\N{ZERO WIDTH SPACE}198.18.0.0/24"}),
    ):
        with pytest.raises(ConfigError, match=r"U\+200B \(zero width space\)"):
            load(f"{NODE}[[fec]]\n{keys}\n{PATH}", **files)


def test_slices_that_a_low_erld_hides_draw_a_warning(load):
    (warning,) = load('node = { core = "eth0", erld = 2 }\nslicing = { slid_bits = 4 }').warnings
    assert "sees no slice" in warning


def test_an_empty_prefix_file_draws_a_warning(load):
    (warning,) = load(f'{NODE}[[fec]]\nprefix_file = "list"\n{PATH}', list="# none\n").warnings
    assert warning.endswith('fec[1].prefix_file = "list": lists no prefix')


def test_a_name_that_the_locale_cannot_print_is_no_crash(tmp_path):
    (file := tmp_path / "Gdańsk.toml").write_text(NODE)
    argv = [sys.executable, "-m", "eldp", "check", "--offline", "-c", file]
    done = subprocess.run(
        argv, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "latin-1"}
    )
    assert done.returncode == 0 and b"Gda?sk.toml: valid" in done.stdout


def _capped():
    resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: "#" * (17 << 20), "limit of 16 MB"),
        (lambda: "a" + ".a" * 100_000 + " = 1", "limit of 16"),
        (lambda: 'b = """\n\n"""\na' + ".a" * 16 + " = 1", "eldp.toml:4: a key nests"),
        (lambda: "a = { b = 1, " + "a." * 100_000 + "a = 1 }", "limit of 16"),
        (lambda: "a = " + "[" * 100_000, "nest past the limit"),
        (lambda: "fec = [" + "{}," * 5_000_000 + "]", "limit of 500,000 tables"),
        (lambda: "".join(f"[{n:x}]\n" for n in range(1_500_000)), "limit of 500,000 tables"),
        (lambda: "".join(f"{n:x}{'.a' * 15}=1\n" for n in range(99_999)), "limit of 500,000 tab"),
        (lambda: "".join(f"[{n:x}.a.a.a.a.a.a.a.a.a]\n" for n in range(49_999)), "unknown key"),
        (lambda: "fec = [" + "{}," * 499_999 + "]", "add paths"),
        (lambda: f"[node]\ncore = {json.dumps([f'e{n}' for n in range(5000)])}", "limit of 4096"),
        (lambda: f'{NODE}[[fec]]\nprefix_file = "/dev/zero"\n{PATH}', "limit of 128 MB"),
    ],
)
def test_at_or_past_a_limit_the_refusal_names_the_cause_and_takes_under_1_gb(tmp_path, make, words):
    (file := tmp_path / "eldp.toml").write_text(make())
    argv = [sys.executable, "-m", "eldp", "check", "--offline", "-c", file]
    done = subprocess.run(argv, capture_output=True, text=True, preexec_fn=_capped)
    assert done.returncode == 2 and words in done.stderr and len(done.stderr) < 500
