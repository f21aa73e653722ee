import dataclasses
import io
import json
import os
import struct
import tracemalloc
import zipfile
from pathlib import Path

import made_up
import numpy as np
import pytest

import ocpdsl as ocp
from ocpdsl import records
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


def assert_holds(value, stored, archive):
    """Everything in a file, read as its page describes, is in the loaded value."""
    match stored:
        case {"record": name, "fields": fields}:
            assert type(value).__name__ == name
            for key, item in fields.items():
                assert_holds(getattr(value, key), item, archive)
        case {"dict": items}:
            assert list(value) == list(items)
            assert_holds(tuple(value.values()), list(items.values()), archive)
        case {"array": member}:
            assert_same(value, np.load(archive.open(member)))
        case {"float": text}:
            assert str(value) == text
        case list():
            for pair in zip(value, stored, strict=True):
                assert_holds(*pair, archive)
        case _:
            assert value == stored


@pytest.mark.parametrize("kind", ["plain", "uncertain"])
def test_a_file_of_the_first_release_opens_whole(kind, tmp_path):
    """Release 0.1 saved these, and they are never rewritten."""
    path = Path(__file__).with_name(f"release_0.1_{kind}.ocp")
    solution = ocp.load(path)
    with zipfile.ZipFile(path) as archive:
        assert_holds(solution.result, json.loads(archive.read("result.json"))["result"], archive)
    assert solution.ok
    assert solution["r"][-1] == pytest.approx([10, 0], abs=1e-6)
    if kind == "uncertain":
        assert solution.result.covariances[0, 0, 0] == pytest.approx(0.05**2)
        assert solution.result.monte_carlo.samples == 40
    assert "rock" in str(solution)
    solution.write_report(tmp_path / "report.html")
    assert "Puck past a rock" in (tmp_path / "report.html").read_text()
    solution.save(tmp_path / "again.ocp")
    assert_same(storage.load(tmp_path / "again.ocp"), solution.result)


@pytest.mark.parametrize("kind", list(filter(dataclasses.is_dataclass, vars(records).values())))
def test_every_kind_of_record_is_carried(kind, tmp_path):
    record = kind(*(np.full(2, index) for index, _ in enumerate(dataclasses.fields(kind))))
    storage.save(dataclasses.replace(made_up.failure(), settings={"any": record}), tmp_path / "plan.ocp")
    assert_same(storage.load(tmp_path / "plan.ocp").settings["any"], record)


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


def assert_refused_cheaply(path, message, mebibytes=20):
    tracemalloc.start()
    try:
        with pytest.raises(storage.ResultFileError, match=message):
            storage.load(path)
        assert tracemalloc.get_traced_memory()[1] < mebibytes * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("start", "message"), [(b"PK\3\4", "limit of 128 MiB"), (b"", "not a saved")])
def test_a_huge_file_is_refused_unread(start, message, tmp_path):
    with (tmp_path / "huge.ocp").open("wb") as file:
        file.write(start)
        file.truncate(6 * 2**30)  # a hole, which takes no space
    assert_refused_cheaply(tmp_path / "huge.ocp", message)


@pytest.mark.parametrize("honest", [True, False])
def test_a_small_file_that_unpacks_to_much_is_refused_unpacked(honest, tmp_path):
    path = tmp_path / "small.ocp"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("result.json", bytes(130 * 2**20))
    if not honest:
        path.write_bytes(path.read_bytes().replace(struct.pack("<I", 130 * 2**20), struct.pack("<I", 100)))
    assert_refused_cheaply(path, "limit of 128 MiB" if honest else "damaged")


@pytest.mark.parametrize(
    "members",
    [
        {"result.json": " " * 2**19},
        {"result.json": json.dumps([[]] * 2**14)},
        {f"{index}.npy": "" for index in range(2000)},
    ],
    ids=["long document", "many values", "many members"],
)
def test_parts_that_swell_have_a_share_of_the_limit(members, saved, monkeypatch):
    monkeypatch.setenv("OCPDSL_LOAD_LIMIT", "1")
    rewrite(saved, **members)
    assert_refused_cheaply(saved, "limit of 1 MiB")


def test_the_limit_can_be_raised(tmp_path, monkeypatch):
    storage.save(dataclasses.replace(made_up.failure(), times=np.zeros(2**18)), tmp_path / "plan.ocp")
    for limit, message in ("2", "OCPDSL_LOAD_LIMIT to a larger"), ("2 GB", "whole number of MiB"):
        monkeypatch.setenv("OCPDSL_LOAD_LIMIT", limit)
        assert_refused_cheaply(tmp_path / "plan.ocp", message)
    monkeypatch.setenv("OCPDSL_LOAD_LIMIT", "3")
    assert len(storage.load(tmp_path / "plan.ocp").times) == 2**18


def test_an_array_that_is_named_many_times_is_unpacked_once(saved):
    rewrite(
        saved, lambda document: document["result"]["fields"].update(times=[{"array": "arrays/0.npy"}] * 9)
    )
    assert len(set(map(id, storage.load(saved).times))) == 1
