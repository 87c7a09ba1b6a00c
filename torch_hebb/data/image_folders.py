"""Which of the images under a folder belong to which class and split."""

import re
from collections import Counter
from pathlib import Path

from torch_hebb.data.image_files import files_under, images_under, refuse_unread, subfolders, unread
from torch_hebb.data.messages import note, some
from torch_hebb.data.tables.source.cells import folded

_SPLIT_WORDS = {
    "train": "train|training|trn",
    "val": "val|valid|validate|validation|dev|eval|evaluation",
    "test": "test|testing|tst|holdout",
}
_ENDINGS = "sets?|data|dataset|images?|imgs?|split|dir"
_PLAIN_NAMES = {"train", "training", "val", "valid", "validation", "test", "testing"}

ByClass = dict[str, list[Path]]


def find_layout(root: Path, *, strict: bool) -> tuple[dict[str, ByClass], list[Path]]:
    """Sort the images in ``root/<class>/`` or ``root/<split>/<class>/``, and warn of any others.

    If ``strict``, a folder that may mean something else than its listing says is refused.

    Returns:
        The files of each class in each split, and the folders that hold no file at all.
    """
    if not root.is_dir():
        raise FileNotFoundError(f"{root} is not a folder; expected one that holds the classes")
    top = _unwrapped(root)
    folders = _split_folders(top) or {"train": top}
    train = folders.pop("train")
    splits = {"train": _by_class(train := _unwrapped(train))}
    if len(classes := list(splits["train"])) < 2:
        raise ValueError(f"expected folders of at least two classes in {train}, got {classes}")
    for split, folder in folders.items():
        if found := _by_class(folder := _unwrapped(folder, classes)):
            splits[split] = found
        if new := [name for name in found if name not in classes]:
            raise ValueError(f"{folder} has the classes {new}, which the training folder lacks")
    if strict:
        _refuse_doubts(train, classes, [train, *folders.values()])
    used = {file for found in splits.values() for files in found.values() for file in files}
    return splits, _report_unused(root, [root, top, train, *folders.values()], used)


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
                raise ValueError(f"each of {rivals} in {root} could be the {split} split; keep one")
        return {split: root / name for split, (name,) in chosen.items()}
    if sum(map(bool, plain.values())) > 1 or (len(chosen) > 1 and all(map(_split_named, names))):
        raise ValueError(
            f"the folders {names} in {root} are named like splits, but there is no training "
            "folder with a subfolder for each class; arrange the images as train/<class>/<file>"
        )
    return {}


def _with_images(folder: Path) -> list[str]:
    return [each.name for each in subfolders(folder) if any(images_under(each))]


def _by_class(folder: Path) -> ByClass:
    return {n: [*images_under(folder / n)] for n in _with_images(folder)}


def _unwrapped(folder: Path, classes: list[str] | None = None) -> Path:
    """Step into a lone subfolder that repeats the name, as unpacking an archive leaves one."""
    inner = folder / folder.name
    lone = folder.name not in (classes or []) and _with_images(folder) == [folder.name]
    return inner if lone and _with_images(inner) else folder


def _refuse_doubts(train: Path, classes: list[str], splits: list[Path]) -> None:
    alike = Counter(map(folded, classes))
    if twins := [n for n in classes if alike[folded(n)] > 1 and len(n) > 1]:  # but "A" and "a"
        raise ValueError(
            f"the folders {twins} in {train} differ only in case or spacing; merge them, or set "
            "strict=False if they are different classes"
        )
    inside = [{each.name for each in subfolders(train / name)} for name in classes]
    if len(shared := sorted(set.intersection(*inside))) > 1:
        raise ValueError(
            f"each of the folders {some(classes)} in {train} has the subfolders {some(shared)}; "
            "if either are splits, arrange the images as train/<class>/, val/<class>/ and "
            "test/<class>/, or else set strict=False to pool the subfolders of each class"
        )
    refuse_unread([each for split in splits for each in subfolders(split)], "set strict=False")


def _report_unused(root: Path, parents: list[Path], used: set[Path]) -> list[Path]:
    """Warn of the images and the folders that are left out. Returns those that are empty."""
    images = [*images_under(root), *unread(root)]
    left_out = Counter(file.parent for file in images if file not in used)
    unused = [f"{count} image(s) in {folder}" for folder, count in left_out.items()]
    inner = [each for parent in dict.fromkeys(parents) for each in subfolders(parent)]
    empty = [folder for folder in inner if not any(files_under(folder))]
    bare = {*inner} - {*empty, *(above for file in images for above in file.parents)}
    if unused := unused + [f"{folder}, which holds no images" for folder in sorted(bare)]:
        note(
            f"left out: {some(unused)}. Images are used if they lie in <class>/ or in "
            "<split>/<class>/, with a split named train, val or test"
        )
    return empty
