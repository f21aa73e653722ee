import functools
import pickle
import sys

import pytest

from ocpdsl import specs

SPEC = 'import ocpdsl as ocp\n\nproblem = ocp.Problem("Café")\n'


def test_bundled_specs_are_listed_without_running_them(monkeypatch):
    monkeypatch.delattr("ocpdsl.Problem")
    assert specs.bundled()["two_stage"].endswith("drops its first stage when it is empty.")
    assert "__init__" not in specs.bundled()


def test_each_load_gives_a_new_problem():
    assert specs.load_problem("bryson_denham") is not specs.load_problem("bryson_denham")


def test_a_builder_can_be_sent_to_another_process():
    build = pickle.loads(pickle.dumps(functools.partial(specs.build_problem, "two_impulse")))
    with pytest.raises(ValueError, match="must be 'a' or 'b', not 'c'"):
        build(case="c")


@pytest.mark.parametrize(
    "data",
    [
        SPEC.encode("utf-8-sig"),
        SPEC.replace("\n", "\r\n").encode("utf-16"),
        SPEC.encode("utf-32"),
        SPEC.replace("\n", "\r").encode(),
        f"# coding: cp1252\n{SPEC}".encode("cp1252"),
    ],
    ids=["mark", "UTF-16 from Windows", "UTF-32", "carriage returns", "declared"],
)
def test_a_spec_reads_the_same_however_it_was_saved(data, tmp_path):
    (tmp_path / "spec.py").write_bytes(data)
    assert specs.load_problem(tmp_path / "spec.py").name == "Café"


def test_an_undeclared_code_page_is_not_guessed(tmp_path):
    (tmp_path / "spec.py").write_bytes(SPEC.encode("cp1252"))
    with pytest.raises(specs.SpecError, match="spec.py:3: The byte 0xe9 .* Save the file as UTF-8"):
        specs.load_problem(tmp_path / "spec.py")


def test_each_spec_gets_the_helper_beside_it(tmp_path):
    path_before = list(sys.path)
    for name in "first", "second":
        folder = tmp_path / name
        folder.mkdir()
        (folder / "helper.py").write_text(f"NAME = {name!r}")
        (folder / "spec.py").write_text(
            "import ocpdsl as ocp\ndef build():\n    import helper\n    return ocp.Problem(helper.NAME)"
        )
        assert specs.load_problem(folder / "spec.py").name == name
    assert sys.path == path_before


def test_a_spec_may_define_a_dataclass_and_a_main_block(tmp_path):
    (tmp_path / "spec.py").write_text(
        "from __future__ import annotations\nimport dataclasses\n"
        "@dataclasses.dataclass\nclass Car:\n    mass: float\n"
        f"{SPEC}if __name__ == '__main__':\n    problem = None\n",
        encoding="utf-8",
    )
    assert specs.load_problem(tmp_path / "spec").name == "Café"
