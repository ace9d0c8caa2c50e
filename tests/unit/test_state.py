"""The files that one daemon leaves for the next."""

import pytest

from eldp.errors import EldpError
from eldp.router.claims import Claims
from eldp.state import State
from eldp.steps import finish

LABELS = {"ldp 198.19.0.1/32": 100_000, "bgp 2001:db8::/32": 100_001}


@pytest.fixture
def state(tmp_path):
    (state := State(tmp_path)).save("labels", LABELS)
    return state


def test_format_1_is_read(state):
    (state.folder / "shaped.state.json").write_text(
        '{"version": 1, "crc32": 162959807, "value": ["eth0"]}'
    )
    assert state.load("shaped") == ["eth0"]


def test_no_damage_yields_another_value_and_the_damaged_file_is_kept(state):
    file = state.folder / "labels.state.json"
    whole = file.read_bytes()
    start = whole.index(b'"value"')
    flipped = (
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(start, len(whole))
    )
    cut_off = (whole[:at] for at in range(len(whole)))
    for data in (*flipped, *cut_off, b'{"version": "1", "value": {}}', b"[" * 100_000):
        file.write_bytes(data)
        assert state.load("labels", "none") == "none"
        assert file.with_suffix(".json.damaged").read_bytes() == data
    state.erase()
    assert not state.folder.exists()


def test_a_newer_format_is_refused_and_left_alone(state):
    (file := state.folder / "labels.state.json").write_text('{"version": 3}')
    with pytest.raises(EldpError, match="has format 3, which takes a newer eldp"):
        state.load("labels")
    assert file.exists()


def test_claims_that_could_not_be_saved_are_saved_later(tmp_path):
    def loaded():
        finish((claims := Claims(state, "labels", int, files=256)).load())
        return claims

    state = State(tmp_path)
    state.save("labels", [16, 70000])  # in one file, as a daemon may have left them
    claims = loaded()
    tmp_path.rename(away := tmp_path.with_suffix(".away"))
    claims.add(5000)
    claims.discard(16)
    finish(claims.try_to_save())
    with pytest.raises(OSError):
        finish(claims.save())
    away.rename(tmp_path)
    finish(claims.save())
    assert (sorted(loaded()), len(claims)) == ([5000, 70000], 2)
