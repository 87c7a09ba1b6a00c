"""Which of the images under a folder belong to which class and split."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from torch_hebb.data.images import SUFFIXES, files_under, is_image, subfolders

_SPLIT_WORDS = {
    "train": "train|training|trn",
    "val": "val|valid|validate|validation|dev|eval|evaluation",
    "test": "test|testing|tst|holdout",
}
_ENDINGS = "sets?|data|dataset|images?|imgs?|split|dir"
_PLAIN_NAMES = {"train", "training", "val", "valid", "validation", "test", "testing"}
_UNREAD_SUFFIXES = ".arw .cr2 .dcm .dng .exr .heic .heif .jp2 .jxl .nef .psd .svg .tga"
_MOST_NAMED = 8

ByClass = dict[str, list[Path]]


class Layout(NamedTuple):
    """The files of each class in each split, and the folders that hold no file at all."""

    splits: dict[str, ByClass]
    empty: list[Path]


def find_layout(root: Path) -> Layout:
    """Sort the images in ``root/<class>/`` or ``root/<split>/<class>/``, and warn of any others."""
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
        found = _by_class(folder := _unwrapped(folder, classes))
        if unknown := sorted(set(found) - set(classes)):
            raise ValueError(
                f"{folder} has the classes {unknown}, which {train} lacks; rename or remove them"
            )
        splits |= {split: found} if found else {}
    _warn_of_shared_subfolders(train, classes)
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


def _warn_of_shared_subfolders(folder: Path, classes: list[str]) -> None:
    inside = [{each.name for each in subfolders(folder / name)} for name in classes]
    if len(shared := sorted(set.intersection(*inside))) > 1:
        warnings.warn(
            f"the folders {_some(classes)} in {folder} are taken for the classes, and their "
            f"subfolders {_some(shared)} are pooled; if either are splits, arrange the images as "
            "train/<class>/, val/<class>/ and test/<class>/",
            stacklevel=2,
        )


def _report_unused(root: Path, parents: list[Path], used: set[Path]) -> list[Path]:
    """Warn of the images and the folders that are left out. Returns those that are empty."""
    left_out = Counter(
        file.parent
        for file in files_under(root)
        if file not in used and (is_image(file) or file.suffix.lower() in _UNREAD_SUFFIXES.split())
    )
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
