import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path

import made_up
import numpy as np
import pytest

from ocpdsl.report import storage


def assert_same(left, right):
    assert type(left) is type(right)
    if dataclasses.is_dataclass(left):
        assert_same(vars(left), vars(right))
    elif isinstance(left, dict):
        assert list(left) == list(right)
        assert_same(tuple(left.values()), tuple(right.values()))
    elif isinstance(left, tuple):
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    elif isinstance(left, np.ndarray):
        np.testing.assert_array_equal(left, right, strict=True)
    else:
        assert repr(left) == repr(right)


def rewrite(path, edit=lambda document: None, **members):
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(content["result.json"])
    edit(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (content | {"result.json": json.dumps(document)} | members).items():
            archive.writestr(name, data)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "new folder" / "plan.ocp"
    storage.save(made_up.approach(), path)
    return path


@pytest.mark.parametrize(
    "result",
    [made_up.approach(), made_up.failure(), *map(made_up.named, ["array", "record", "Δv/../\n"])],
    ids=["solved", "not finite", "named array", "named record", "odd name"],
)
def test_every_field_survives(result, tmp_path):
    storage.save(result, tmp_path / "plan.ocp")
    assert_same(storage.load(tmp_path / "plan.ocp"), result)


def test_a_file_of_format_1_still_loads():
    """The file is never rewritten. A 2 kg cart moves 1 m in two half seconds, at +4 and -4 m/s^2."""
    result = storage.load(Path(__file__).with_name("format_1.ocp"))
    assert (result.name, result.ok, result.phases) == ("Cart Δ", True, {"move": (0, 1)})
    assert result.cost == pytest.approx(32)
    assert result.series["v"].values[:, 0] == pytest.approx([0, 2, 0])
    assert (result.series["a"].low[0], result.series["a"].high[0]) == (-10, np.inf)
    assert [burn.total[0] for burn in result.burns] == pytest.approx([2, -2])
    assert result.plan.gains[0][0, 0] == pytest.approx([-8, -4])
    assert result.covariances[:, 1, 1] == pytest.approx(0.01)
    assert {check.name: check.probability for check in result.verification.checks}["track"] == 0.9
    assert result.zones[0].geometry["half_edge"] == 2
    assert result.monte_carlo.cost["mean"] == pytest.approx(35.201436)
    assert result.monte_carlo.zone_drifts == ()
    assert (result.settings["method"], result.versions["casadi"]) == ("scp", "3.8.2")


def test_the_document_is_strict_json(tmp_path):
    storage.save(made_up.failure(), tmp_path / "plan.ocp")
    with zipfile.ZipFile(tmp_path / "plan.ocp") as archive:
        document = json.loads(archive.read("result.json"), parse_constant=pytest.fail)
    assert document["version"] == 1
    assert document["result"]["fields"]["cost"] == {"float": "nan"}


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    data = saved.read_bytes()
    saved.write_bytes(data[: int(share * len(data))])
    with pytest.raises(storage.ResultFileError, match="plan.ocp is truncated or damaged"):
        storage.load(saved)


def test_a_changed_number_is_noticed(saved):
    rewrite(saved)  # Uncompressed, so that the number can be found.
    saved.write_bytes(saved.read_bytes().replace(np.float64(80).tobytes(), np.float64(81).tobytes(), 1))
    with pytest.raises(storage.ResultFileError, match="damaged"):
        storage.load(saved)


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "plan.csv").write_text("time,x\n0,1\n")
    np.savez(tmp_path / "plan.npz", x=[1])
    for name in "plan.csv", "plan.npz":
        with pytest.raises(storage.ResultFileError, match="not a saved ocpdsl result"):
            storage.load(tmp_path / name)


def test_a_newer_format_is_refused(saved):
    rewrite(saved, lambda document: document.update(version=2))
    with pytest.raises(storage.ResultFileError, match="has format 2.*up to format 1. Upgrade"):
        storage.load(saved)


def test_unknown_fields_are_skipped_and_absent_ones_take_their_defaults(saved):
    def edit(document):
        document["result"]["fields"]["weather"] = {"record": "Weather", "fields": {}}
        del document["result"]["fields"]["starts"]

    rewrite(saved, edit)
    assert_same(storage.load(saved), dataclasses.replace(made_up.approach(), starts=()))


def test_a_pickled_array_is_not_loaded(saved):
    content = io.BytesIO()
    np.save(content, np.array([{}], dtype=object))
    rewrite(saved, **{"arrays/0.npy": content.getvalue()})
    with pytest.raises(storage.ResultFileError):
        storage.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left.*plan.ocp"):
        storage.save(made_up.failure(), saved)
    assert storage.load(saved).status == "converged"
    assert list(saved.parent.iterdir()) == [saved]
