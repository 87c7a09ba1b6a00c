import collections
import errno
import io
import pathlib
import zipfile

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


def test_no_flipped_byte_changes_what_is_loaded(tmp_path):
    path, values = tmp_path / "small.pt", torch.arange(1.0, 9.0)
    _files.save({"values": values}, path, "memory")
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x51]) + whole[place + 1 :])
        try:
            assert torch.equal(_files.load(path, "memory")["values"], values), place
        except ValueError:
            refused += 1
    assert refused > len(whole) / 12  # the rest is padding and dates


def test_plain_values_of_every_kind_come_back(path):
    shared = (0.9, 0.99)
    values = [shared, shared, {1, 2}, collections.Counter([3, 3]), b"\xff", 1j, None, "", ""]
    values += [torch.Size([2]), torch.float16, torch.device("cpu"), {"a": {(1, 2): [2**70]}}]
    tensors = [torch.ones(2, dtype=each) for each in (torch.bfloat16, torch.uint16, torch.cfloat)]
    tensors += [torch.nn.Parameter(torch.ones(3)), torch.empty(0, 4), *[torch.eye(3).T] * 10]
    _files.save({"values": values, "tensors": tensors}, path, "memory")
    loaded = _files.load(path, "memory")
    assert loaded["values"] == values
    assert list(map(type, loaded["values"])) == list(map(type, values))
    torch.testing.assert_close(loaded["tensors"], tensors)


def test_a_file_written_without_checksums_opens(path):
    torch.serialization.set_crc32_options(False)
    try:
        _files.save({"values": torch.ones(3)}, path, "memory")
    finally:
        torch.serialization.set_crc32_options(True)
    assert _files.load(path, "memory")["values"].tolist() == [1, 1, 1]


class Call:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def nested(kind, width, depth):
    value = kind([0])
    for _ in range(depth):
        value = kind([value] * width)
    return value


def circular():
    value = []
    value.append(value)
    return value


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torch.zeros(1).expand(10**9), "would expand"),
        (lambda: torch.zeros(10**4).as_strided((5000, 5000), (1, 1)), "would expand"),
        (lambda: torch.zeros(10**9, 0), "would expand"),
        (lambda: [torch.zeros(10**4)] * 10**4, "would expand"),
        (lambda: nested(list, 10, 12), "would expand"),
        (circular, "would expand"),
        (lambda: nested(tuple, 10, 12), "repeat each other"),
        (lambda: nested(list, 1, 150), "nested too deeply"),
        (lambda: Call(bytearray, 10**10), "bytearray"),
        (lambda: Call(torch.FloatTensor, 10**10), "FloatTensor"),
        (lambda: Call(torch.UntypedStorage, 10**10), "damaged"),
        (lambda: Call(set, torch.zeros(1).expand(10**9)), "damaged"),
        (lambda: torch.empty(10**10, device="meta"), "meta"),
        (lambda: torch.eye(3).to_sparse(), "sparse"),
    ],
)
def test_a_small_file_cannot_ask_for_much_memory(path, make, message):
    _files.save({"values": make()}, path, "memory")
    assert path.stat().st_size < 100_000
    with pytest.raises(ValueError, match=message):
        _files.load(path, "memory")


def test_a_compressed_archive_and_torchs_old_format_are_refused(path):
    packed = path.with_name("packed.pt")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name))
    with pytest.raises(ValueError, match="compressed"):
        _files.load(packed, "memory")
    torch.save(_files.stamp("memory"), path, _use_new_zipfile_serialization=False)
    with pytest.raises(ValueError, match="damaged"):
        _files.load(path, "memory")


def test_a_file_cannot_steer_load_state_dict(path):
    state = torch.nn.Linear(2, 2).state_dict()
    state._metadata = {"": {"assign_to_params_buffers": True}}
    _files.save({"state": state}, path, "memory")
    loaded, layer = _files.load(path, "memory")["state"], torch.nn.Linear(2, 2)
    layer.load_state_dict(loaded)
    assert layer.weight.data_ptr() != loaded["weight"].data_ptr()
