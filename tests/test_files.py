import errno
import io
import pathlib

import pytest
import torch

from torch_hebb import _files


@pytest.fixture
def path(tmp_path):
    _files.save({"values": torch.arange(5000)}, tmp_path / "kept.pt", "memory")
    return tmp_path / "kept.pt"


def test_a_full_disk_leaves_the_last_good_file(path, monkeypatch):
    class FullDisk(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > 1000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    with monkeypatch.context() as patch:
        patch.setattr(pathlib.Path, "open", lambda self, mode: FullDisk(self, mode))
        with pytest.raises(OSError, match="No space left"):
            _files.save({"values": torch.zeros(5000)}, path, "memory")
    assert torch.equal(_files.load(path, "memory")["values"], torch.arange(5000))
    assert list(path.parent.iterdir()) == [path]


def test_the_old_file_stands_until_the_new_one_is_whole(path):
    old = path.read_bytes()
    with _files.atomic_path(path) as scratch:
        scratch.write_bytes(b"new")
        assert path.read_bytes() == old
    assert path.read_bytes() == b"new"


@pytest.mark.parametrize("kept", [0, 10, 20_000])
def test_a_truncated_file_is_named(path, kept):
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"kept\.pt.*truncated"):
        _files.load(path, "memory")


def test_another_kind_and_a_newer_version_are_named(path):
    with pytest.raises(ValueError, match=r"checkpoint file, but .* is a memory file"):
        _files.load(path, "checkpoint")
    torch.save(_files.stamp("memory") | {_files.VERSION_KEY: _files.FORMAT_VERSION + 1}, path)
    with pytest.raises(ValueError, match="newer release"):
        _files.load(path, "memory")


def test_pickled_code_does_not_run(path):
    marker = path.with_name("marker")

    class Payload:
        def __reduce__(self):
            return pathlib.Path.touch, (marker,)

    torch.save(_files.stamp("memory") | {"values": Payload()}, path)
    with pytest.raises(ValueError, match="could run code"):
        _files.load(path, "memory")
    assert not marker.exists()
