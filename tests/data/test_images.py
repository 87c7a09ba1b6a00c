import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from torch_hebb.data import find_images, read_images

RAMP = np.array([[0, 51, 102], [153, 204, 255]], dtype=np.uint8)
GREY = Image.fromarray(RAMP)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("name", "image"),
    [
        ("grey.png", GREY),
        ("colour.BMP", GREY.convert("RGB")),
        ("alpha.PNG", GREY.convert("RGBA")),
        ("grey-alpha.png", GREY.convert("LA")),
        ("palette.gif", GREY.convert("P")),
        ("print.tiff", GREY.convert("CMYK")),
        ("deep.png", Image.fromarray(RAMP.astype(np.uint16) * 257)),
        ("deep.pgm", Image.fromarray(RAMP.astype(np.uint16) * 257)),
        ("real.tif", Image.fromarray(RAMP.astype(np.float32) / 255)),
    ],
)
def test_every_mode_gives_the_same_pixels(tmp_path, name, image, channels):
    image.save(tmp_path / name)
    read = read_images(find_images(tmp_path), channels=channels)
    assert read.tolist() == [[RAMP.tolist()] * channels]


def write(folder, suffix, dtype, *rows):
    for index, row in enumerate(rows):
        Image.fromarray(np.array([row], dtype)).save(folder / f"{index}.{suffix}")
    return find_images(folder)


@pytest.mark.parametrize(
    ("suffix", "dtype", "rows", "expected"),
    [
        ("png", np.uint16, ([0, 100], [200, 511]), [0, 50, 100, 255]),
        ("tif", np.int32, ([0, 200], [200, 1023]), [0, 50, 50, 255]),
        ("tif", np.int32, ([-510, 0], [-310, 510]), [0, 127, 50, 255]),
        ("tif", np.float32, ([0, 0.6], [0.6, 3]), [0, 51, 51, 255]),
        ("tif", np.float32, ([0, 2**-10 / 5], [0, 2**-10]), [0, 51, 0, 255]),
    ],
)
def test_deep_files_share_the_scale_of_their_set(tmp_path, suffix, dtype, rows, expected):
    with pytest.warns(UserWarning, match="pass value_range"):
        assert read_images(write(tmp_path, suffix, dtype, *rows)).flatten().tolist() == expected


def camera(count=12):
    return np.random.default_rng(0).integers(100, 250, (count, 32, 32)).astype(np.float32)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (np.s_[3, 5, 5], 65535),
        (np.s_[:, 5, 5], 4095),
        (np.s_[:, 5, ::10], 700),
        (np.s_[3, 5:7, 5:7], 65535),
        (np.s_[3, 5, 5], -9999),
        (np.s_[3, 5, 5], np.inf),
    ],
    ids=["one image", "every image", "several", "a cluster", "cold", "infinite"],
)
def test_hot_pixels_leave_the_others_as_they_were(place, value):
    clean, spoilt = camera(), camera()
    spoilt[place] = value
    read = read_images(spoilt)[:, 0].numpy()
    assert np.array_equal(read[spoilt == clean], clean[spoilt == clean])
    assert (read[place] > 240).all() == (value > 0)


def test_small_spots_that_are_the_picture_set_the_scale():
    spots, dots = camera(), np.full((2, 32, 32), 257)
    spots[:, 5:7, 5:7] = np.linspace(257 * 35, 65535, 12)[:, None, None]
    assert read_images(spots)[:, 0, 5, 5].tolist() == list(range(35, 256, 20))
    dots[:, 5, 5] = 257 * 100, 65535
    assert read_images(dots)[:, 0, 5, 4:6].tolist() == [[1, 100], [1, 255]]


@pytest.mark.parametrize(
    ("name", "factor"), [("a.tif", 1), ("a.gif", 1), ("a.png", 1), ("a.tif", np.uint16(257))]
)
def test_a_stack_gives_all_its_frames(tmp_path, name, factor):
    frames = np.stack([RAMP, 255 - RAMP, RAMP[::-1]])
    first, *others = map(Image.fromarray, frames * factor)
    first.save(tmp_path / name, save_all=True, append_images=others)
    assert read_images([tmp_path / name])[:, 0].tolist() == frames.tolist()
    assert read_images(tmp_path / name, frames="first")[:, 0].tolist() == [RAMP.tolist()]


def test_previews_are_no_frames(tmp_path):
    GREY.copy().save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[GREY.resize((2, 1))])
    GREY.copy().save(
        tmp_path / "b.tif", save_all=True, append_images=[GREY.resize((2, 1))], tiffinfo={254: 1}
    )
    assert len(read_images(find_images(tmp_path))) == 2


@pytest.mark.parametrize(
    "source",
    [
        RAMP,
        GREY,
        [RAMP.astype(int)],
        [torch.tensor(RAMP / 255).expand(3, 2, 3).permute(1, 2, 0)],
        np.dstack([RAMP] * 3),
        np.dstack([RAMP / 255] * 3 + [np.ones((2, 3))]),
        RAMP[None, :, :, None],
    ],
)
def test_arrays_give_the_pixels_of_a_file(source):
    assert read_images(source).tolist() == [[RAMP.tolist()]]


def test_channels_may_come_first_unless_they_may_be_images():
    images = torch.arange(180, dtype=torch.uint8).view(2, 3, 5, 6)
    assert read_images(images, channels=3).equal(images)
    assert read_images(images[:, 0] > 0).flatten()[:2].tolist() == [0, 255]
    with pytest.raises(ValueError, match="one colour image or three grey ones"):
        read_images(images[0])
    with pytest.raises(ValueError, match="expected an image"):
        read_images(np.arange(5))


def test_a_given_range_holds_and_what_it_loses_is_reported(tmp_path):
    files = write(tmp_path, "tif", np.float32, [120, 200], [np.nan, 900])
    assert read_images(files[:1], value_range=(100, 200)).flatten().tolist() == [51, 255]
    with pytest.warns(UserWarning, match="clipped"), pytest.warns(UserWarning, match="NaN"):
        assert read_images(files[1:], value_range=(0, 200)).flatten().tolist() == [0, 255]
    with pytest.raises(ValueError, match="black below white"):
        read_images(files, value_range=(1, 1))


@pytest.mark.parametrize(
    ("kind", "pixels", "expected"),
    [
        (2, [[2, 260, 510], [100, 0, 20]], [[1, 50], [130, 0], [255, 10]]),
        (6, [[2, 260, 510, 65535], [0, 0, 0, 0]], [[1, 255], [130, 255], [255, 255]]),
        (4, [[260, 65535], [0, 0]], [[130, 255]] * 3),
    ],
    ids=["RGB", "RGBA", "grey and alpha"],
)
def test_colour_files_keep_all_16_bits(tmp_path, kind, pixels, expected):
    chunks = {
        b"IHDR": struct.pack(">2I5B", 2, 1, 16, kind, 0, 0, 0),
        b"IDAT": zlib.compress(b"\0" + np.array(pixels, ">u2").tobytes()),
        b"IEND": b"",
    }
    content = b"\x89PNG\r\n\x1a\n"  # Pillow cannot write this depth
    for name, data in chunks.items():
        content += len(data).to_bytes(4) + name + data + zlib.crc32(name + data).to_bytes(4)
    (tmp_path / "a.png").write_bytes(content)
    read = read_images([tmp_path / "a.png"], channels=3, value_range=(0, 510))
    assert read[0, :, 0].tolist() == expected


def test_a_ppm_file_is_scaled_by_the_maximum_that_it_states(tmp_path):
    (tmp_path / "a.ppm").write_bytes(b"P6 1 1 1020\n" + struct.pack(">3H", 4, 400, 1020))
    assert read_images([tmp_path / "a.ppm"], channels=3).flatten().tolist() == [1, 100, 255]


def test_transparent_parts_are_white(tmp_path):
    Image.new("RGBA", (1, 1), (0, 0, 0, 0)).save(tmp_path / "a.png")
    Image.new("P", (1, 1), 0).save(tmp_path / "b.png", transparency=0)
    assert read_images(find_images(tmp_path)).flatten().tolist() == [255, 255]


def test_a_photograph_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    GREY.transpose(Image.Transpose.ROTATE_90).save(tmp_path / "a.png", exif=exif)
    assert read_images([tmp_path / "a.png"])[0, 0].tolist() == RAMP.tolist()


def test_sizes_follow_the_first_image_or_the_argument(tmp_path):
    GREY.save(tmp_path / "a.png")
    GREY.resize((30, 7)).save(tmp_path / "b.jpg")
    assert read_images(find_images(tmp_path)).shape == (2, 1, 2, 3)
    assert read_images(find_images(tmp_path), size=(5, 4), channels=3).shape == (2, 3, 5, 4)


def test_stray_files_and_link_cycles_are_passed_over(tmp_path):
    for name in ["b.png", "a/c.JPG", "notes.txt", "._b.png", ".git/d.png", "__MACOSX/b.png"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a/back").symlink_to(tmp_path)
    assert find_images(str(tmp_path)) == [tmp_path / "a/c.JPG", tmp_path / "b.png"]


@pytest.mark.parametrize("kept", [0, 10, 60])
def test_an_unreadable_image_is_named(tmp_path, kept):
    path = tmp_path / "broken.png"
    GREY.resize((64, 64)).save(path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"cannot read the image .*broken\.png"):
        read_images([path])


def test_nothing_to_read_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no images"):
        find_images(tmp_path)
    with pytest.raises(FileNotFoundError, match="missing does not exist"):
        find_images(tmp_path / "missing")
    (tmp_path / "a.heic").touch()
    with pytest.raises(ValueError, match=r"a\.heic.*not read"):
        find_images(tmp_path)
