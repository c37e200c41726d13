import json
import shutil
from dataclasses import fields
from pathlib import Path

import pytest
import torch

import torchcon
from tests.truth import close, vector
from torchcon import Problem, Status, solve
from torchcon.batch.layout import leaves
from torchcon.lab.files import write_run, write_table

SAVED = Path(__file__).parent / "format_1"
NESTED = Problem(lambda x: (x["w"] - 2).log().square().sum(), lambda x: {3: (x["w"][0] - 4, [x["b"]])}, upper=5)


@pytest.mark.parametrize(
    ("problem", "x0", "batched"),
    [
        (NESTED, {"w": vector(3, 4), "b": vector(1)}, False),
        (NESTED, {"w": vector([3, 4], [0, 0], [5, 5]).float(), "b": torch.ones(3)}, True),
        (Problem(lambda x: x @ x), torch.ones(100_001), False),
    ],
)
def test_a_result_comes_back_exactly(problem, x0, batched, tmp_path):
    result = solve(problem, x0, batched=batched)
    write_run(tmp_path, result, [], {})
    loaded = torchcon.load(tmp_path)
    for field in fields(result):
        pairs = zip(*(leaves(getattr(each, field.name)) for each in (result, loaded)), strict=True)
        for (path, ours), (same_path, theirs) in pairs:
            assert path == same_path and type(ours) is type(theirs)
            if isinstance(ours, torch.Tensor):
                torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)
            else:
                assert ours == theirs


def test_a_run_of_format_1_opens():
    result = torchcon.load(SAVED)
    assert result.status is Status.CONVERGED and result.method == "safeguarded_alm"
    close(result.x, [0, 1, 2, -1])
    assert result.x.tolist() == json.loads((SAVED / "result.json").read_text())["x"]
    assert len(result.history["penalty"]) == result.iterations and result.notes == ""


def flip_a_byte(data):
    return data[:100] + bytes([data[100] ^ 1]) + data[101:]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("result.json", lambda data: data[:50], "result.json is damaged"),
        (
            "result.json",
            lambda data: data.replace(b'"format_version": 1', b'"format_version": 99'),
            "version 99.*Upgrade",
        ),
        ("tensors.npz", lambda data: data[:-30], "tensors.npz is damaged"),
        ("tensors.npz", flip_a_byte, "tensors.npz is damaged"),
    ],
)
def test_damage_is_named(name, damage, message, tmp_path):
    folder = shutil.copytree(SAVED, tmp_path / "run")
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(ValueError, match=message):
        torchcon.load(folder)


def test_names_stay_text(tmp_path):
    write_table(tmp_path / "t.csv", [{"a": "=1+1", "b": "-1e-3", "c": -2.0, "d": 'two,"parts"'}])
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == '\'=1+1,-1e-3,-2.0,"two,""parts"""'
