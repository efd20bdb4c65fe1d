import errno
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from torchcs.io.atomic import atomic_write


@pytest.mark.parametrize("name", ["out.png", "x" * 250 + ".png"])
def test_file_appears_at_the_end_with_ordinary_permissions(tmp_path, name):
    with atomic_write(tmp_path / name) as temporary:
        temporary.write_text("new")
        assert temporary.parent == tmp_path and temporary.name.startswith(".")
        assert not (tmp_path / name).exists()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]
    (tmp_path / "plain").touch()
    assert (tmp_path / name).stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_full_disk_keeps_the_old_file_and_names_it(tmp_path):
    (tmp_path / "out.png").write_text("old")
    with (
        pytest.raises(OSError, match=r"^cannot write .*out\.png: No space.*free some") as caught,
        atomic_write(tmp_path / "out.png") as temporary,
    ):
        temporary.write_text("half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(temporary))
    assert caught.value.errno == errno.ENOSPC
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_missing_folder_names_the_final_path(tmp_path):
    with (
        pytest.raises(FileNotFoundError, match=r"out\.png.*create its folder"),
        atomic_write(tmp_path / "absent" / "out.png"),
    ):
        pass


def test_leftover_of_a_killed_run_is_replaced(tmp_path):
    script = """import os, sys
from torchcs.io.atomic import atomic_write
with atomic_write(sys.argv[1]):
    os._exit(0)"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "out.png"], check=True)
    assert [path.name[0] for path in tmp_path.iterdir()] == ["."]
    with atomic_write(tmp_path / "out.png") as temporary:
        temporary.write_text("new")
    assert [path.name for path in tmp_path.iterdir()] == ["out.png"]


@pytest.mark.parametrize(("free", "number"), [(0, errno.ENOSPC), (2**30, None)])
def test_a_short_write_is_traced_to_a_full_disk(tmp_path, monkeypatch, free, number):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=free))
    with pytest.raises(OSError, match="cannot write") as caught, atomic_write(tmp_path / "a.npy"):
        raise OSError("4096 requested and 992 written")
    assert caught.value.errno == number
