import numpy as np
import pytest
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
