import hashlib
import pickle
import shutil
import struct
import zlib
from urllib.error import URLError

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import datasets

from torch_hebb.data import find_images, read_images
from torch_hebb.data.image_sets import data_root
from torch_hebb.data.splits import hold_out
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


def noise(name, width=4):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    return Image.fromarray(rng.integers(256, size=(4, width), dtype=np.uint8))


def write_folder(root, counts):
    for name, count in counts.items():
        (root / name).mkdir(parents=True)
        for index in range(count):
            noise(f"{name}/{index}", 3 + index).save(root / name / f"{index}.png")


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


def test_the_split_of_a_seed_is_that_of_the_first_release():
    held = hold_out(np.arange(30) % 3, 0.2, seed=0)
    assert np.flatnonzero(held).tolist() == [2, 3, 10, 12, 14, 28]


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("Train", "test"),
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("trainingSet", "TestSet"),
        ("train2017", "testing-data"),
        ("Training Images", "testset"),
    ],
)
def test_a_folder_may_bring_its_own_splits(tmp_path, capsys, train, test):
    write_folder(tmp_path, {f"{train}/a": 4, f"{train}/b": 4, f"{test}/b": 5, f"{train}/c": 0})
    parts = splits(ImageFolder(tmp_path))
    assert [labels.bincount().tolist() for _, labels in parts] == [[3, 3], [1, 1], [0, 5]]
    assert capsys.readouterr().err.splitlines() == [
        "2 classes: a, b",
        "Images: 6 train, 2 val (held out of train), 5 test",
        f"Empty folders, left out: {tmp_path / train / 'c'}",
    ]


@pytest.mark.parametrize(
    "folders", [["bullet_train", "test_tube", "bus"], ["freight_train/old", "bus/new"]]
)
def test_classes_may_sound_like_splits(tmp_path, folders):
    write_folder(tmp_path, dict.fromkeys(folders, 3))
    (data := ImageFolder(tmp_path)).setup()
    assert data.classes == sorted(folder.split("/")[0] for folder in folders)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("extra/a/0.png", r"1 image\(s\) in .*extra"),
        ("test/0.png", r"1 image\(s\) in .*test"),
        ("train_extra/a/0.png", r"1 image\(s\) in .*train_extra"),
        ("train/0.png", r"1 image\(s\) in .*train\."),
        ("train/c/0.npy", "c, which holds no images"),
    ],
)
def test_nothing_is_left_out_in_silence(tmp_path, file, message):
    write_folder(tmp_path, {"train/a": 3, "train/b": 3})
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).touch()
    with pytest.warns(UserWarning, match=message):
        ImageFolder(tmp_path).setup()


@pytest.mark.parametrize(
    ("folders", "message", "classes"),
    [
        (["one/a", "one/b", "two/a", "two/b"], "if either are splits", ["one", "two"]),
        (["a/test", "a/train", "b/test", "b/train", "c/train", "c/test"], "splits", list("abc")),
        (["cat", "cat ", "dog"], "differ only in case or spacing", ["cat", "cat ", "dog"]),
        (["Cat", "cat", "dog"], "differ only in case", ["Cat", "cat", "dog"]),
    ],
)
def test_a_doubtful_folder_is_refused_unless_it_is_taken_as_it_stands(
    tmp_path, folders, message, classes
):
    write_folder(tmp_path, dict.fromkeys(folders, 2))
    with pytest.raises(ValueError, match=f"{message}.*strict=False"):
        ImageFolder(tmp_path).setup()
    (data := ImageFolder(tmp_path, strict=False)).setup()
    assert data.classes == classes


def test_case_tells_letters_apart_and_must_agree_between_splits(tmp_path):
    write_folder(tmp_path, dict.fromkeys(["train/A", "train/a", "train/Cat", "test/a"], 2))
    _, _, (_, labels) = splits(data := ImageFolder(tmp_path))
    assert [data.classes[label] for label in labels] == ["a", "a"]
    write_folder(tmp_path, {"test/CAT": 2})
    with pytest.raises(ValueError, match=r"has the classes \['CAT'\]"):
        ImageFolder(tmp_path).setup()


def test_images_in_a_format_that_is_not_read_are_refused_unless_they_have_a_copy(tmp_path):
    write_folder(tmp_path, {"a": 3, "b": 3})
    (tmp_path / "a/0.heic").touch()
    ImageFolder(tmp_path).setup()
    (tmp_path / "a/7.heic").touch()
    with pytest.raises(ValueError, match=r"7\.heic.*imageio.*strict=False"):
        ImageFolder(tmp_path).setup()
    with pytest.warns(UserWarning, match=r"left out: 1 image\(s\) in .*a\."):
        ImageFolder(tmp_path, strict=False).setup()


@pytest.mark.parametrize(
    ("counts", "error", "message"),
    [
        ({}, FileNotFoundError, "is not a folder"),
        ({"a": 2}, ValueError, "at least two classes"),
        ({"train/a": 1, "train/b": 1, "val/c": 1}, ValueError, r"has the classes \['c'\]"),
        ({"train": 2, "test": 2, "other": 2}, ValueError, "named like splits"),
        ({"val_set/a": 2, "test_set/a": 2}, ValueError, "named like splits"),
        ({"train/a": 1, "val/a": 1, "valid/a": 1}, ValueError, "could be the val split"),
    ],
)
def test_a_misshapen_folder_is_explained(tmp_path, counts, error, message):
    write_folder(tmp_path / "root", counts)
    with pytest.raises(error, match=message):
        ImageFolder(tmp_path / "root").setup()


def write_deep(root, peaks):
    for name, peak in peaks.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.array([[1, peak]], np.uint16)).save(root / f"{name}.png")


def test_all_splits_of_deep_images_share_one_scale_and_keep_every_level(tmp_path, capsys):
    write_deep(tmp_path, {"train/a/0": 300, "train/b/0": 300, "test/a/0": 4000})
    data = ImageFolder(tmp_path, size=(1, 2), channels=1)
    data.setup()
    (train, _), (test, _) = *data.train_dataloader(), *data.test_dataloader()
    torch.testing.assert_close(train.flatten(), torch.tensor([1, 300, 1, 300]) / 4095)
    torch.testing.assert_close(test.flatten(), torch.tensor([1, 4000]) / 4095)
    assert "0 is black and 4095 is white" in capsys.readouterr().err


def test_a_few_images_that_would_darken_the_set_are_refused(tmp_path):
    write_deep(tmp_path, {"a/0": 300, "a/1": 301, "b/0": 65535})
    with pytest.raises(ValueError, match="give value_range"):
        ImageFolder(tmp_path).setup()
    with pytest.warns(UserWarning, match=r"1 image\(s\) have values outside"):
        ImageFolder(tmp_path, value_range=(0, 301)).setup()


def contents(root, state=None, *, late=False, **options):
    """The images of each split, with a state that is loaded before or after ``setup``."""
    data = ImageFolder(root, size=4, channels=1, val_share=0.2, test_share=0.2, **options)
    if late:
        data.setup()
    if state is not None:
        data.load_state_dict(state)
    return data, [[image.numpy().tobytes() for image in images] for images, _ in splits(data)]


@pytest.mark.parametrize("late", [False, True])
def test_a_run_keeps_its_split_when_files_are_added_removed_or_renamed(tmp_path, late):
    write_folder(tmp_path, {"a": 15, "b": 15})
    data, before = contents(tmp_path)
    noise("new").save(tmp_path / "a/00.png")
    (tmp_path / "b/3.png").rename(tmp_path / "b/z.png")
    (tmp_path / "a/5.png").unlink()
    _, afresh = contents(tmp_path)
    assert set(afresh[2]) & set(before[0])
    _, after = contents(tmp_path, data.state_dict(), late=late)
    assert [len({*now} - {*then}) for now, then in zip(after, before, strict=True)] == [1, 0, 0]
    assert sum(map(len, after)) == 30


@pytest.mark.parametrize("late", [False, True])
def test_a_run_of_format_3_keeps_its_split_its_frames_and_its_scale(tmp_path, late):
    write_folder(tmp_path, {"a": 9, "b": 0})
    shutil.copy(tmp_path / "a/0.png", tmp_path / "a/9.png")
    for index in range(10):
        first, second = (Image.fromarray(np.full((4, 4), n, np.uint16)) for n in (index + 1, 99))
        first.save(tmp_path / f"b/{index}.tif", save_all=True, append_images=[second])
    state = {"seed": 0, "classes": ["a", "b"], "shape": (1, 4, 4), "range": (0.0, 255.0)}
    _, (_, _, test) = contents(tmp_path, state, late=late)
    images = read_images(find_images(tmp_path), 4, value_range=(0, 255), frames="first") / 255
    held = images[hold_out(np.arange(20) // 10, 0.2, seed=0)]
    assert test == [image.numpy().tobytes() for image in held]


def test_a_training_image_that_moves_to_the_test_folder_is_not_tested_on(tmp_path):
    write_folder(tmp_path, {"train/a": 5, "train/b": 5, "test/a": 2})
    data, before = contents(tmp_path)
    shutil.move(tmp_path / "train/b", tmp_path / "test/b")
    write_folder(tmp_path, {"train/b/new": 2})
    assert contents(tmp_path, data.state_dict())[1][2] == before[2]
    shutil.rmtree(tmp_path / "test/a")
    with pytest.raises(ValueError, match="no image is left to test on"):
        contents(tmp_path, data.state_dict())


def test_a_run_is_tested_on_a_share_of_a_folder_that_is_new_to_it(tmp_path):
    write_folder(tmp_path, {"old/a": 5, "old/b": 5, "new/a": 10, "new/b": 10})
    state = contents(tmp_path / "old")[0].state_dict()
    assert contents(tmp_path / "new", state)[1][2] == contents(tmp_path / "new")[1][2]


def test_copies_and_the_frames_of_a_file_stay_in_one_split(tmp_path):
    write_folder(tmp_path, {"a": 10, "b": 0})
    frames = [[noise(f"{stack}/{frame}") for frame in range(3)] for stack in range(10)]
    for index, (first, *others) in enumerate(frames):
        first.save(tmp_path / f"b/{index}.tif", save_all=True, append_images=others)
        with Image.open(tmp_path / f"a/{index}.png") as image:
            image.convert("RGB").save(tmp_path / f"a/copy of {index}.bmp")
    _, parts = contents(tmp_path)
    assert [len(part) for part in parts] == [30, 10, 10]
    side = {image: number for number, part in enumerate(parts) for image in part}
    assert len(side) == sum(len({*part}) for part in parts) == 40
    for stack in frames:
        assert len({side[(np.float32(frame) / 255).tobytes()] for frame in stack}) == 1
    assert sum(map(len, contents(tmp_path, frames="first")[1])) == 30


def test_classes_that_are_one_file_each_cannot_be_tested(tmp_path):
    write_folder(tmp_path, {"a": 0, "b": 0})
    for name in "ab":
        noise(name).save(tmp_path / name / "0.tif", save_all=True, append_images=[noise(2 * name)])
    with pytest.warns(UserWarning, match="no image could be held out"):
        ImageFolder(tmp_path).setup()


def test_a_test_folder_keeps_the_images_that_the_training_folder_repeats(tmp_path, capsys):
    write_folder(tmp_path, {"train/a": 6, "train/b": 5, "test/a": 2})
    shutil.copy(tmp_path / "train/a/0.png", tmp_path / "test/a/copy.png")
    _, (train, val, test) = contents(tmp_path)
    assert (len(train), len(val), len(test), {*train, *val} & {*test}) == (8, 2, 3, set())
    assert "Images that another split has, left out: 1" in capsys.readouterr().err
    shutil.copytree(tmp_path / "train/b", tmp_path / "test/b")
    with pytest.raises(ValueError, match=r"every training image of \['b'\] is also"):
        contents(tmp_path)


def test_only_training_images_are_flipped_and_shifted_and_anew_in_each_epoch(tmp_path):
    write_folder(tmp_path, dict.fromkeys(["train/a", "train/b", "val/a", "test/a"], 0))
    ramp = np.arange(16, dtype=np.uint8).reshape(4, 4)
    for folder, offset in {"train/a": 0, "train/b": 0, "val/a": 16, "test/a": 32}.items():
        Image.fromarray(ramp + offset).save(tmp_path / folder / "0.png")
    data = ImageFolder(tmp_path, size=4, channels=1, flip=True, shift=1, seed=0)
    _, (val, _), (test, _) = splits(data)
    assert torch.cat([val, test]).flatten().equal(torch.arange(16, 48) / 255)
    loader = data.train_dataloader()
    seen = torch.cat([images for _ in range(100) for images, _ in loader])
    plain = np.pad(np.arange(16).reshape(4, 4), 1, "reflect")
    crops = [plain[top : top + 4, left : left + 4] for top in range(3) for left in range(3)]
    expected = {tuple(each.flat) for crop in crops for each in (crop, crop[:, ::-1])}
    assert set(map(tuple, (seen * 255).round().flatten(1).tolist())) == expected
    with pytest.raises(ValueError, match="shift must be smaller than the images"):
        ImageFolder(tmp_path, size=4, shift=4).setup()
