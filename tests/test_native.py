"""The native evaluator: the interpreter's numbers, whatever the state of the compiler and the cache."""

import json
import os
import shutil
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

from ocpdsl.kernels import native
from ocpdsl.kernels.kernel import Kernel, MatrixKernel
from ocpdsl.specs import load_problem

COMPILER = shutil.which("cc")
needs_compiler = pytest.mark.skipif(COMPILER is None or os.name != "posix", reason="there is no C compiler")
ROWS = np.random.default_rng(0).uniform(0.5, 2, (300, 3))  # more than one batch, and no power of two

# Waits for a line of input once it is ready, so that several copies can start their compilers together.
PROCESS = """
import casadi as ca, numpy as np
from ocpdsl.kernels.kernel import Kernel
x = ca.SX.sym("x", 3)
kernel = Kernel(ca.Function("hot", [x], [ca.vertcat(2.0 * ca.sin(x[0]) + x[1] * x[2], ca.sqrt(x[1]) / x[2])]))
print(flush=True)
input()
assert kernel.program is not None
print(kernel(np.array([[1.0, 4.0, 0.5]]))[0].tolist())
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("OCPDSL_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("OCPDSL_NATIVE", raising=False)
    monkeypatch.delenv("CC", raising=False)
    yield tmp_path / "cache"
    native._library.cache_clear()


def heated(factor=2.0):
    """A kernel as a new process would have it, checked against NumPy."""
    native._library.cache_clear()
    x = ca.SX.sym("x", 3)
    outputs = ca.vertcat(factor * ca.sin(x[0]) + x[1] * x[2], ca.sqrt(x[1]) / x[2])
    hot = Kernel(ca.Function("hot", [x], [outputs]))
    a, b, c = ROWS.T
    np.testing.assert_allclose(hot(ROWS).T, [factor * np.sin(a) + b * c, np.sqrt(b) / c], rtol=1e-14)
    return hot


def is_native(hot):
    return hot.program is not None


def compiler_script(folder, monkeypatch, body):
    script = folder / "compiler"
    script.write_text(f"#!/bin/sh\n{body}\n")
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))


def run_together(count):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", PROCESS], **pipes) for _ in range(count)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write("\n")
        process.stdin.flush()
    outputs = [process.communicate(timeout=120)[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * count
    for output in outputs:
        assert json.loads(output) == pytest.approx([2 * np.sin(1) + 2, 4])


@needs_compiler
def test_both_routes_give_the_same_bits(monkeypatch):
    compiled = heated()
    monkeypatch.setenv("OCPDSL_NATIVE", "0")
    interpreted = heated()
    assert is_native(compiled)
    assert not is_native(interpreted)
    np.testing.assert_array_equal(compiled(ROWS), interpreted(ROWS))


@needs_compiler
def test_a_sparse_matrix_keeps_its_layout_in_native_code():
    x = ca.SX.sym("x", 3)
    jacobian = MatrixKernel("slopes", x, ca.jacobian(ca.vertcat(x[0] * x[2], x[1] ** 2), x))
    assert is_native(jacobian.entries)
    np.testing.assert_array_equal(jacobian(np.array([[2.0, 3.0, 5.0]])), [[[5, 0, 2], [0, 6, 0]]])


@needs_compiler
def test_a_whole_solve_is_the_same_by_both_routes(cache, monkeypatch):
    monkeypatch.setenv("OCPDSL_NATIVE", "0")
    interpreted = load_problem("brachistochrone").solve()
    assert not cache.exists()

    monkeypatch.delenv("OCPDSL_NATIVE")
    compiled = load_problem("brachistochrone").solve()
    assert list(cache.glob("*.so"))
    assert compiled.ok
    assert compiled.iterations == interpreted.iterations
    assert compiled.cost == pytest.approx(interpreted.cost, rel=1e-12)
    np.testing.assert_allclose(
        compiled.result.plan.controls[0], interpreted.result.plan.controls[0], atol=1e-9
    )


@needs_compiler
def test_one_library_serves_every_kernel_until_the_processor_changes(cache, tmp_path, monkeypatch):
    log = tmp_path / "calls"
    compiler_script(tmp_path, monkeypatch, f'echo call >> "{log}"\nexec "{COMPILER}" "$@"')
    for factor, features, calls in (2.0, "", 1), (3.0, "", 1), (2.0, "flags: other", 2), (2.0, "", 2):
        monkeypatch.setattr(native, "_features", features.__str__)
        assert is_native(heated(factor))
        assert len(log.read_text().split()) == len(list(cache.iterdir())) == calls


@needs_compiler
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[:4096] + data[:4095:-1]],
    ids=["empty", "truncated", "scrambled"],
)
def test_a_damaged_file_is_replaced(damage, cache, tmp_path, monkeypatch):
    heated()
    (good,) = cache.iterdir()
    # In another folder, since this process has the good file mapped.
    other = tmp_path / "other"
    other.mkdir()
    damaged = damage(good.read_bytes())
    (other / good.name).write_bytes(damaged)
    monkeypatch.setenv("OCPDSL_CACHE", str(other))
    assert is_native(heated())
    (replaced,) = other.iterdir()
    assert replaced.read_bytes() != damaged


@needs_compiler
def test_processes_may_fill_one_cache_at_once(cache):
    run_together(3)
    assert {path.suffix for path in cache.iterdir()} == {".so"}


def test_a_cache_that_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("OCPDSL_CACHE", str(tmp_path / "file" / "cache"))
    assert not is_native(heated())


@needs_compiler
def test_a_read_only_cache_is_still_read(cache):
    heated()
    cache.chmod(0o500)
    try:
        if os.access(cache, os.W_OK):
            pytest.skip("this user may write anywhere")
        assert is_native(heated())
    finally:
        cache.chmod(0o700)


@pytest.mark.parametrize(
    ("name", "value"), [("OCPDSL_NATIVE", "0"), ("CC", "no-such-compiler"), ("PATH", "")]
)
def test_without_a_compiler_nothing_is_written(name, value, cache, monkeypatch):
    monkeypatch.setenv(name, value)
    assert not is_native(heated())
    assert not cache.exists()


@needs_compiler
@pytest.mark.parametrize("body", ["exit 1", "exit 0", "echo nonsense > kernel.so"])
def test_a_broken_compiler_does_not_spoil_later_runs(body, cache, tmp_path, monkeypatch):
    compiler_script(tmp_path, monkeypatch, body)
    assert not is_native(heated())
    assert not list(cache.glob("build-*"))
    monkeypatch.delenv("CC")
    assert is_native(heated())


@needs_compiler
def test_a_compiler_that_hangs_is_given_up_and_leaves_nothing_behind(cache, tmp_path, monkeypatch):
    compiler_script(tmp_path, monkeypatch, "exec sleep 60")
    monkeypatch.setattr(native, "_PATIENCE", 0.2)
    assert not is_native(heated())
    assert not list(cache.iterdir())


@needs_compiler
@pytest.mark.parametrize(("place", "mode"), [(".", 0o777), (".", 0o1777), (".", 0o770), ("..", 0o777)])
def test_a_folder_that_others_can_write_is_not_used(place, mode, cache, caplog):
    heated()
    before = list(cache.iterdir())
    (cache / place).chmod(mode)
    assert not is_native(heated())
    assert list(cache.iterdir()) == before
    assert caplog.text.count(f"other users can write to {(cache / place).resolve()}.") == 1


@needs_compiler
def test_a_private_folder_may_be_in_a_public_one_with_the_sticky_bit(cache):
    cache.parent.chmod(0o1777)
    assert is_native(heated())


@needs_compiler
def test_a_folder_of_another_user_is_not_used(monkeypatch):
    heated()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert not is_native(heated())


@needs_compiler
@pytest.mark.parametrize("fault", ["writable", "foreign", "link"])
def test_a_file_that_others_could_have_written_is_not_loaded(fault, cache, tmp_path, monkeypatch):
    heated()
    (library,) = cache.iterdir()
    if fault == "writable":
        library.chmod(0o666)
    elif fault == "link":
        library.symlink_to(library.rename(tmp_path / "elsewhere.so"))
    elif os.geteuid() == 0:
        os.chown(library, 12345, -1)
    else:
        pytest.skip("only the administrator can give a file away")
    compiler_script(tmp_path, monkeypatch, "exit 1")
    assert not is_native(heated())
    monkeypatch.delenv("CC")
    assert is_native(heated())


@needs_compiler
def test_a_generous_umask_does_not_spoil_the_cache():
    previous = os.umask(0)
    try:
        assert is_native(heated())
    finally:
        os.umask(previous)
