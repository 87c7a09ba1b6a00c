"""Splitting images so that no network is tested on one that it has learnt from."""

import warnings
from collections.abc import Mapping

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_hebb.data.image_sets import ImageSet, Labelled, hold_out

SPLITS = "train", "val", "test"
_TRAIN, _NEW = 0, len(SPLITS)

Members = dict[str, Tensor]
"""The digests of the images that each split of a run has held."""


def split_images(
    source: ImageSet, shares: Mapping[str, float], seed: int, members: Members | None
) -> tuple[dict[str, Labelled], Members | None]:
    """Return all the splits, and their members.

    Args:
        source: The images.
        shares: The share of each class for the splits that the source lacks, in the order in
            which they are held out.
        seed: Chooses the images that are held out.
        members: The splits of a run so far, which its images keep. With None, and for a source
            without identities, an image's position alone decides.
    """
    images, labels = map(torch.cat, zip(*source.splits.values(), strict=True))
    given = torch.cat([torch.full_like(y, SPLITS.index(n)) for n, (_, y) in source.splits.items()])
    groups, known = torch.arange(len(labels)), torch.full_like(given, _NEW)
    if source.identities is not None and members is not None:
        groups = _groups(source.identities)
        for name, digests in members.items():
            met = torch.isin(source.identities[:, 0], digests)
            known[met] = known[met].clamp(max=SPLITS.index(name))
    sides = _sides(labels, groups, given, known, shares, seed)

    names = [*source.splits, *shares]
    origins = {name: _TRAIN if name in shares else SPLITS.index(name) for name in names}
    rows = {name: (sides == SPLITS.index(name)) & (given == origins[name]) for name in names}
    splits = {name: (images[rows[name]], labels[rows[name]]) for name in names}
    if source.identities is None:
        return splits, None
    _check(source, splits, members or {}, shares)
    found = {name: source.identities[rows[name], 0] for name in names}
    for name, digests in (members or {}).items():  # an image that is missing now may come back
        found[name] = torch.cat([digests, found.get(name, digests)])
    return splits, {name: digests.unique() for name, digests in found.items()}


def _groups(identities: Tensor) -> Tensor:
    """Number the groups that are never parted: the copies of an image, and the frames of a file."""
    digests, files = identities.T
    pictures = digests.unique(return_inverse=True)[1].numpy()
    count = len(pictures)
    links = coo_array((np.ones(count), (pictures, count + files.numpy())), shape=(2 * count,) * 2)
    return torch.from_numpy(connected_components(links, directed=False)[1][pictures]).long()


def _sides(
    labels: Tensor,
    groups: Tensor,
    given: Tensor,
    known: Tensor,
    shares: Mapping[str, float],
    seed: int,
) -> Tensor:
    """Return the split of each image, given that of its folder and that which the run knows."""

    def in_group(values: Tensor, reduce: str) -> Tensor:
        return values.scatter_reduce(0, groups, values, reduce, include_self=False)[groups]

    # What was ever trained on stays a training image. Otherwise a test folder keeps its images.
    known, rows = in_group(known, "amin"), torch.arange(len(groups))
    sides = known.where(known != _NEW, in_group(given, "amax"))
    is_first_of_new_group = (rows == in_group(rows, "amin")) & (known == _NEW)
    for name, share in shares.items():
        if not (known == (side := SPLITS.index(name))).any():
            free = rows[is_first_of_new_group & (sides == _TRAIN)]
            _, (held, _) = hold_out((free, labels[free]), share, seed)
            sides[torch.isin(groups, groups[held])] = side
    return sides


def _check(
    source: ImageSet, splits: dict[str, Labelled], members: Members, shares: Mapping[str, float]
) -> None:
    taught = set(splits["train"][1].tolist())
    untaught = [name for label, name in enumerate(source.classes) if label not in taught]
    if untaught and not members and len(source.splits) > 1:
        raise ValueError(
            f"every training image of {untaught} is also in the folder for validation or testing; "
            "remove the copies from there"
        )
    if "test" not in splits or len(splits["test"][1]):
        return
    if len(members.get("test", ())) or "test" not in shares:
        raise ValueError(
            "no image is left to test on, as the run has trained or validated on all that are "
            "there; put its test images back, or add a test folder with new ones"
        )
    if shares["test"] and len(splits["train"][1]) > len(source.classes):
        warnings.warn(
            "no image could be held out, as each class has only copies of one image or the frames "
            "of one file; add other files, or a test folder",
            stacklevel=2,
        )
