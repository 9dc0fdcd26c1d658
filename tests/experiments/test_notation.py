from types import MappingProxyType

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from torchbandit.errors import InputError
from torchbandit.experiments import run
from torchbandit.experiments.planning import notation


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2e4", 20_000),
        ("1.5E+3", 1500),
        ("20_000", 20_000),
        ("010", 10),
        ("1e-3", 0.001),
        ("2.0", 2.0),
        ("no", "no"),
        ("12:30", "12:30"),
        ("2024-01-02", "2024-01-02"),
        ("TRUE", True),
        ("{on: reward, 1: 2}", {"on": "reward", "1": 2}),
        ("{a: &a {x: 1, y: 2}, b: {<<: *a, y: 3}}", {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3}}),
    ],
)
def test_values_read_as_people_mean_them(text, value):
    assert repr(notation.parse(text, "it")) == repr(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("runs: 1\nseed: 2\nruns: 3", 'line 3, column 1: .*duplicate key "runs"'),
        ("a:\n  b: .nan\n", "line 2, column 6: .nan is not a finite number"),
        ("a: 1e999\n", "1e999 is not a finite number"),
        ("a:\n\tb: 1\n", "not tabs"),
        ("a: !!python/object/apply:os.getcwd []\n", "could not determine a constructor"),
        ("a: &a [*a]\n", "recursive"),
        ("a: [1\n", "line 2"),
    ],
)
def test_bad_text_is_refused_with_its_place(text, message):
    with pytest.raises(InputError, match=message):
        notation.parse(text, "it")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes("name: café\r\nruns:\xa02\r\n".encode(encoding))
    assert notation.read(tmp_path / "a.yaml") == {"name": "café", "runs": 2}


TEXT = st.text("0123456789e.-_+<:# nul", max_size=5)


@settings(derandomize=True, deadline=None)
@given(st.dictionaries(TEXT, TEXT | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.none()))
def test_what_is_dumped_reads_back(value):
    assert notation.parse(notation.dump(value), "it") == value


def test_any_mapping_serves_as_a_config(tmp_path):
    plain = {"environment": {"arms": 4, "horizon": 30}, "runs": 2, "ablate": {"default": {"oracle": ["Greedy"]}}}
    omega = OmegaConf.create(
        plain
        | {
            "runs": "${seed}",
            "seed": 2,
            "learners": {"default": {"pricer": {"class": "FixedPrices", "prices": [0.1, 0.2, 0.3]}}},
        }
    )
    expected = run(OmegaConf.to_container(omega, resolve=True), progress=False)
    assert run(omega, tmp_path, progress=False).equals(expected)
    assert run(MappingProxyType(notation.read(tmp_path / "config.yaml")), progress=False).equals(expected)
