"""Machine code is kept between runs, and only what this user stored for this model and host is run."""

import os
import stat

import casadi as ca
import pytest
from structlog.testing import capture_logs

from surgeline_core.kernels import disk_cache, machine_code
from surgeline_core.kernels.buffered import BufferedFunction

X = ca.SX.sym("x")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SURGELINE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "kernels"


@pytest.fixture
def compiles(folder, as_new_process, monkeypatch):
    """Whether a new process has to compile this expression. Its result is checked too."""
    calls, object_code = [], machine_code._object_code
    monkeypatch.setattr(machine_code, "_object_code", lambda *given: calls.append(given) or object_code(*given))

    def check(expression=3 * X + 5):
        as_new_process()
        calls.clear()
        assert BufferedFunction([X], [expression])(1.5) == [float(ca.substitute(expression, X, 1.5))]
        return bool(calls)

    return check


def test_code_is_kept_where_only_this_user_can_write(compiles, folder):
    assert compiles()
    assert not compiles()
    [entry] = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, entry)] == [0o700, 0o600]


def test_other_equations_are_compiled_again_but_other_parameters_are_not(compiles):
    assert compiles(3 * X + 5)
    assert not compiles(7 * X + 11)
    assert compiles(3 * X - 5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("llvmlite.__version__", "99"),
        ("casadi.__version__", "99"),
        ("llvmlite.binding.get_host_cpu_name", lambda: "generic"),
        ("llvmlite.binding.get_host_cpu_features", lambda: machine_code._llvm().FeatureMap()),
    ],
)
def test_another_version_or_processor_has_its_own_entry(compiles, monkeypatch, name, value):
    assert compiles()
    monkeypatch.setattr(name, value)
    assert compiles()


def flip_a_bit(entry):
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)


def link_elsewhere(entry):
    entry.symlink_to(entry.rename(entry.parents[1] / entry.name))


def make_a_pipe(entry):
    entry.unlink()
    os.mkfifo(entry, 0o600)


DAMAGES = {
    "a flipped bit": flip_a_bit,
    "cut short": lambda entry: os.truncate(entry, 100),
    "empty": lambda entry: os.truncate(entry, 0),
    "open to others": lambda entry: entry.chmod(0o666),
    "a link": link_elsewhere,
    "a pipe": make_a_pipe,
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_entry_is_rebuilt(compiles, folder, damage):
    compiles()
    DAMAGES[damage](*folder.iterdir())
    assert compiles()
    assert not compiles()


def test_the_code_of_another_model_is_not_run(compiles, folder):
    compiles(3 * X + 5)
    [first] = folder.iterdir()
    compiles(3 * X - 5)
    [second] = set(folder.iterdir()) - {first}
    second.replace(first)
    assert compiles(3 * X + 5)


@pytest.mark.parametrize("trouble", ["open to others", "another owner", "a file in its place"])
def test_a_folder_that_cannot_be_trusted_is_not_used(compiles, folder, monkeypatch, trouble):
    compiles()
    if trouble == "open to others":
        folder.chmod(0o770)
    elif trouble == "another owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        folder.rename(folder.with_name("moved"))
        folder.touch()
    with capture_logs() as logs:
        assert compiles()
        BufferedFunction([X], [ca.sin(X)])
    assert [log["folder"] for log in logs] == [str(folder)]


def test_an_empty_variable_turns_the_cache_off(compiles, monkeypatch, tmp_path):
    monkeypatch.setenv("SURGELINE_CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)
    assert compiles()
    assert compiles()
    assert not list(tmp_path.iterdir())


def test_the_default_is_the_users_cache_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("SURGELINE_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert disk_cache.cache_folder() == tmp_path / ".cache/surgeline/kernels"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert disk_cache.cache_folder() == tmp_path / "other/surgeline/kernels"


def test_the_longest_unused_entries_are_removed(compiles, folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_ENTRIES", 2)
    compiles(ca.sin(X))
    compiles(ca.cos(X))
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    compiles(ca.sin(X))
    compiles(ca.tan(X))
    assert len(list(folder.iterdir())) == 2
    assert not compiles(ca.sin(X))
    assert compiles(ca.cos(X))
