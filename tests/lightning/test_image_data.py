import hashlib
import pickle
import struct
from urllib.error import URLError

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import datasets

from torch_hebb.data.image_sets import data_root
from torch_hebb.lightning import CIFAR10, MNIST, FashionMNIST, ImageFolder


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    def refuse(*_, **__):
        raise URLError("no route to host")

    monkeypatch.setenv("TORCH_HEBB_DATA", str(tmp_path))
    for module in (datasets.mnist, datasets.cifar):
        monkeypatch.setattr(module, "download_and_extract_archive", refuse)


def splits(data):
    data.prepare_data()
    data.setup()
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    return [[torch.cat(column) for column in zip(*loader, strict=True)] for loader in loaders]


def write_folder(root, counts):
    for name, count in counts.items():
        (root / name).mkdir(parents=True)
        for index in range(count):
            Image.new("L", (3 + index, 5), index).save(root / name / f"{index}.png")


@pytest.mark.parametrize(("module", "first"), [(MNIST, "0"), (FashionMNIST, "T-shirt/top")])
def test_idx_files_are_split_without_overlap(tmp_path, module, first):
    (raw := tmp_path / module.name / "raw").mkdir(parents=True)
    for part, values in {"train": range(100), "t10k": range(100, 110)}.items():
        pixels = b"".join(bytes([value]) * 784 for value in values)
        header = struct.pack(">4i", 2051, len(values), 28, 28)
        (raw / f"{part}-images-idx3-ubyte").write_bytes(header + pixels)
        labels = struct.pack(">2i", 2049, len(values)) + bytes(value % 10 for value in values)
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(labels)
    train, val, test = splits(data := module(val_share=0.2))
    assert (data.classes[0], data.image_shape) == (first, (1, 28, 28))
    assert val[1].bincount().tolist() == [2] * 10
    images, labels = map(torch.cat, zip(train, val, test, strict=True))
    identities = (images[:, 0, 0, 0] * 255).round().long()
    assert sorted(identities[:100].tolist()) == list(range(100))
    assert torch.equal(identities % 10, labels)


def test_cifar_batches_keep_their_channels_and_rows(tmp_path, monkeypatch):
    (folder := tmp_path / "cifar-10-batches-py").mkdir()
    pixels = np.random.default_rng(0).integers(256, size=(4, 3072), dtype=np.uint8)

    def write(name, content):  # torchvision unpickles only files whose checksum it knows
        (folder / name).write_bytes(pickle.dumps(content))
        return [name, hashlib.md5((folder / name).read_bytes()).hexdigest()]

    batch = {"data": pixels, "labels": [0, 1, 1, 0]}
    train_list = [write(f"data_batch_{index}", batch) for index in range(1, 6)]
    monkeypatch.setattr(datasets.CIFAR10, "train_list", train_list)
    monkeypatch.setattr(datasets.CIFAR10, "test_list", [write("test_batch", batch)])
    _, checksum = write("batches.meta", {"label_names": ["cat", "dog"]})
    monkeypatch.setitem(datasets.CIFAR10.meta, "md5", checksum)
    train, val, test = splits(data := CIFAR10())
    assert (len(train[0]), len(val[0]), data.classes) == (18, 2, ["cat", "dog"])
    assert torch.equal(test[0], torch.tensor(pixels).view(4, 3, 32, 32) / 255)


@pytest.mark.parametrize("download", [True, False])
@pytest.mark.parametrize(
    ("module", "file", "folder"),
    [
        (MNIST, "t10k-labels-idx1-ubyte.gz", "MNIST/raw"),
        (FashionMNIST, "train-images-idx3-ubyte.gz", "FashionMNIST/raw"),
        (CIFAR10, "cifar-10-python.tar.gz", "cifar-10-batches-py"),
    ],
)
def test_a_failed_download_says_where_to_put_the_files(tmp_path, module, file, folder, download):
    with pytest.raises(OSError, match=file) as error:
        module(download=download).prepare_data()
    assert str(tmp_path / folder) in str(error.value)


def test_the_default_root_is_in_the_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("TORCH_HEBB_DATA")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert data_root() == tmp_path / "torch_hebb"


def test_a_folder_is_split_class_by_class_and_keeps_rare_classes(tmp_path):
    write_folder(tmp_path, {"bus": 20, "rare": 1, "train": 3, "empty": 0, ".cache": 2})
    (tmp_path / "README.txt").touch()
    parts = splits(data := ImageFolder(tmp_path, size=(4, 6)))
    assert (data.classes, data.image_shape) == (["bus", "rare", "train"], (3, 4, 6))
    assert [labels.bincount().tolist() for _, labels in parts] == [[16, 1, 1], [2, 0, 1], [2, 0, 1]]


def test_a_folder_may_bring_its_own_splits(tmp_path):
    write_folder(tmp_path, {"Train/a": 4, "Train/b": 4, "test/b": 5})
    parts = splits(ImageFolder(tmp_path))
    assert [labels.bincount().tolist() for _, labels in parts] == [[3, 3], [1, 1], [0, 5]]


@pytest.mark.parametrize(
    ("counts", "error", "message"),
    [
        ({}, FileNotFoundError, "is not a folder"),
        ({"a": 2}, ValueError, "at least two classes"),
        ({"train/a": 1, "train/b": 1, "val/c": 1}, ValueError, r"has the classes \['c'\]"),
    ],
)
def test_a_misshapen_folder_is_explained(tmp_path, counts, error, message):
    write_folder(tmp_path / "root", counts)
    with pytest.raises(error, match=message):
        ImageFolder(tmp_path / "root").setup()
