import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tremora.errors import TremoraError
from tremora.io import atomic


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture
def windows(monkeypatch):
    """Rename as Windows does: not onto a folder, nor onto a file in the returned set of open ones."""
    held, replace = set(), Path.replace

    def strict(self, target):
        if target.is_dir() or target in held:
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", strict)
    monkeypatch.setattr(atomic, "_RETRY_AFTER_S", (0,))
    return held


def test_a_folder_takes_the_place_of_an_empty_one_but_not_of_a_full_one(windows, tmp_path):
    (tmp_path / "model").mkdir()
    with atomic.atomic_folder(tmp_path / "model") as folder:
        (folder / "a").touch()
    with (
        pytest.raises(TremoraError, match="model: cannot be written"),
        atomic.atomic_folder(tmp_path / "model"),
    ):
        pass
    assert (names(tmp_path), names(tmp_path / "model")) == (["model"], ["a"])


def test_a_file_that_is_open_elsewhere(windows, tmp_path, caplog):
    atomic.write_text(path := tmp_path / "events.csv", "old")
    windows.add(path)
    with pytest.raises(TremoraError, match=r"events\.csv cannot be replaced: another program has it open"):
        atomic.write_text(path, "new")
    with atomic.skipping_open_files():
        atomic.write_text(path, "new")
        assert (path.read_text(), "once it is closed" in caplog.text) == ("old", True)
        windows.clear()
        atomic.write_text(path, "new")
    assert (names(tmp_path), path.read_text()) == (["events.csv"], "new")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs files without a name")
def test_a_killed_writer_leaves_nothing(tmp_path):
    if (descriptor := atomic._nameless(tmp_path)) is None:
        pytest.skip("this disk has no files without a name")
    os.close(descriptor)
    script = (
        "import os, sys; from tremora.io.tables import write_rows\n"
        "write_rows(sys.argv[1], 'a', ([n] if n < 9999 else os.kill(os.getpid(), 9) for n in range(10**5)))"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "f.csv"], check=False)
    assert (done.returncode, names(tmp_path)) == (-signal.SIGKILL, [])


def test_the_next_write_removes_a_leftover_but_not_a_file_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "_nameless", lambda folder: None)
    for name in (".f.0123abcd.npz", ".f.mine.npz"):
        (tmp_path / name).touch()
    with atomic.atomic_file(tmp_path / "f.npz") as first:
        first.write(b"1")
        with atomic.atomic_file(tmp_path / "f.npz") as second:
            second.write(b"2")
    assert (names(tmp_path), (tmp_path / "f.npz").read_bytes()) == ([".f.mine.npz", "f.npz"], b"1")


@pytest.mark.skipif(sys.platform != "linux", reason="needs files without a name")
def test_a_killed_run_leaves_no_temporary_file_and_the_next_removes_its_folder(tmp_path, monkeypatch):
    script = (
        "import os; from tremora.io.atomic import temporary_file, temporary_folder\n"
        "with temporary_file() as file, temporary_folder() as folder:\n"
        "    file.write_text('large'); (folder / 'copy').write_text(file.read_text())\n"
        "    os.kill(os.getpid(), 9)"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"TMPDIR": str(tmp_path)}, check=False)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file() and path.read_bytes()] == ["copy"]
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with atomic.temporary_folder() as first, atomic.temporary_folder():
        assert first.is_dir()
    assert names(tmp_path) == []
