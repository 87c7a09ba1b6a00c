"""Which of the images under a folder belong to which class and split."""

import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from torch_hebb.data.image_files import (
    SUFFIXES,
    describe_unread,
    files_under,
    is_image,
    subfolders,
    unread_images,
)

_SPLIT_WORDS = {
    "train": "train|training|trn",
    "val": "val|valid|validate|validation|dev|eval|evaluation",
    "test": "test|testing|tst|holdout",
}
_ENDINGS = "sets?|data|dataset|images?|imgs?|split|dir"
_PLAIN_NAMES = {"train", "training", "val", "valid", "validation", "test", "testing"}
_MOST_NAMED = 8

ByClass = dict[str, list[Path]]


class Layout(NamedTuple):
    """The files of each class in each split, and the folders that hold no file at all."""

    splits: dict[str, ByClass]
    empty: list[Path]


def find_layout(root: Path, *, strict: bool) -> Layout:
    """Sort the images in ``root/<class>/`` or ``root/<split>/<class>/``, and warn of any others.

    If ``strict``, a folder that may mean something else than its listing says is refused.
    """
    if not root.is_dir():
        raise FileNotFoundError(
            f"{root} is not a folder; expected one that holds a subfolder of images for each class"
        )
    top = _unwrapped(root)
    folders = _split_folders(top) or {"train": top}
    train = folders.pop("train")
    splits = {"train": _by_class(train := _unwrapped(train))}
    if len(classes := list(splits["train"])) < 2:
        raise ValueError(
            f"expected a subfolder of images for each of at least two classes in {train}, got "
            f"{classes or 'none'}"
        )
    for split, folder in folders.items():
        if found := _by_class(folder := _unwrapped(folder, classes)):
            splits[split] = _as_classes(found, classes, folder)
    if strict:
        _refuse_doubts(train, classes, [train, *folders.values()])
    used = {file for found in splits.values() for files in found.values() for file in files}
    parents = dict.fromkeys([root, top, train, *folders.values()])
    return Layout(splits, _report_unused(root, list(parents), used))


def _split_named(name: str) -> str | None:
    """The split that a name such as ``seg_train``, ``TestSet`` or ``val2017`` stands for."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    named = [
        split
        for split, usual in _SPLIT_WORDS.items()
        if any(re.fullmatch(f"({usual})({_ENDINGS})?", word) for word in words)
    ]
    return named[0] if len(named) == 1 else None


def _split_folders(root: Path) -> dict[str, Path]:
    """The folder of each split, or nothing if the subfolders of ``root`` are classes."""
    names = _with_images(root)
    named = {split: [n for n in names if _split_named(n) == split] for split in _SPLIT_WORDS}
    plain = {split: [n for n in named[split] if n.lower() in _PLAIN_NAMES] for split in named}
    chosen = {split: plain[split] or named[split] for split in named if named[split]}
    # "train" and "freight_train" may also be classes, beside "bus" and "car".
    if any(_with_images(root / n) for n in chosen.get("train", [])) and (
        plain["train"] or len(chosen) > 1 or len(names) == 1
    ):
        for split, rivals in chosen.items():
            if len(rivals) > 1:
                raise ValueError(
                    f"each of {rivals} in {root} could be the {split} split; merge them, or name "
                    f"only one of them {split!r}"
                )
        return {split: root / name for split, (name,) in chosen.items()}
    if sum(map(bool, plain.values())) > 1 or (len(chosen) > 1 and all(map(_split_named, names))):
        raise ValueError(
            f"the folders {names} in {root} are named like splits, but there is no training "
            "folder with a subfolder for each class; arrange the images as train/<class>/<file>"
        )
    return {}


def _with_images(folder: Path) -> list[str]:
    return [each.name for each in subfolders(folder) if any(map(is_image, files_under(each)))]


def _by_class(folder: Path) -> ByClass:
    return {n: list(filter(is_image, files_under(folder / n))) for n in _with_images(folder)}


def _unwrapped(folder: Path, classes: list[str] | None = None) -> Path:
    """Step into a lone subfolder that repeats the name, as unpacking an archive leaves one."""
    inner = folder / folder.name
    lone = folder.name not in (classes or []) and _with_images(folder) == [folder.name]
    return inner if lone and _with_images(inner) else folder


def _as_classes(found: ByClass, classes: list[str], folder: Path) -> ByClass:
    """Give the folders of another split the names of the training classes, in any case."""
    folded = Counter(map(_folded, classes))
    spelling = {_folded(name): name for name in classes if folded[_folded(name)] == 1}
    by_class: ByClass = {name: [] for name in classes}
    if unknown := [n for n in found if n not in by_class and _folded(n) not in spelling]:
        raise ValueError(
            f"{folder} has the classes {unknown}, which the training folder lacks; rename or "
            "remove them"
        )
    for name, files in found.items():
        by_class[spelling.get(_folded(name), name)] += files
    return by_class


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def _refuse_doubts(train: Path, classes: list[str], splits: list[Path]) -> None:
    folded = Counter(map(_folded, classes))
    if twins := [n for n in classes if folded[_folded(n)] > 1 and len(n) > 1]:  # but "A" and "a"
        raise ValueError(
            f"the folders {twins} in {train} differ only in case or spacing; merge them, or set "
            "strict=False if they are different classes"
        )
    inside = [{each.name for each in subfolders(train / name)} for name in classes]
    if len(shared := sorted(set.intersection(*inside))) > 1:
        raise ValueError(
            f"each of the folders {_some(classes)} in {train} has the subfolders {_some(shared)}; "
            "if either are splits, arrange the images as train/<class>/, val/<class>/ and "
            "test/<class>/, or else set strict=False to pool the subfolders of each class"
        )
    class_folders = (folder for split in splits for folder in subfolders(split))
    if unread := [file for folder in class_folders for file in unread_images(folder)]:
        raise ValueError(f"{describe_unread(unread)}, or set strict=False to leave them out")


def _report_unused(root: Path, parents: list[Path], used: set[Path]) -> list[Path]:
    """Warn of the images and the folders that are left out. Returns those that are empty."""
    images = [*filter(is_image, files_under(root)), *unread_images(root)]
    left_out = Counter(file.parent for file in images if file not in used)
    notes = [f"{count} image(s) in {folder}" for folder, count in left_out.items()]
    empty = []
    for folder in (each for parent in parents for each in subfolders(parent)):
        if not any(files_under(folder)):
            empty.append(folder)
        elif not any(file in used or file.parent in left_out for file in files_under(folder)):
            notes.append(f"{folder}, which holds no images")
    if notes:
        warnings.warn(
            f"left out: {_some(notes)}. Images are used if they lie in <class>/ or in "
            f"<split>/<class>/, with a split named train, val or test, and end in "
            f"{', '.join(sorted(SUFFIXES))}",
            stacklevel=2,
        )
    return empty


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
