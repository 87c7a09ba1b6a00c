import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torch_hebb as th
from torch_hebb.cli import main
from torch_hebb.data.patterns import Patterns, read_cues

BITS = np.random.default_rng(0).integers(2, size=(5, 8, 10))
ROWS = BITS.reshape(5, 80)

pytestmark = pytest.mark.filterwarnings("default::UserWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in tmp_path, checks its status, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    return command


def write_csv(name, values):
    np.savetxt(name, values, fmt="%g", delimiter=",")


def test_a_folder_of_images(run):
    Path("images").mkdir()
    for k, bits in enumerate(BITS):  # dark, so that a fixed level of 127 would see nothing
        Image.fromarray((20 + 60 * bits).astype(np.uint8)).save(f"images/{k}.png")
    assert "Stored 5 of 5 patterns of 8 × 10" in run("store images --out memory.pt")
    assert "5 ended exactly" in run("recall memory.pt images --flip 0.1 --out out")
    assert np.array_equal(np.load("out/recalled.npy"), BITS)
    with Image.open("out/images/3-2.png") as image, Image.open("out/recall.png") as picture:
        assert np.array_equal(image, 255 * BITS[2])
        assert picture.width > picture.height
    report = list(csv.DictReader(Path("out/report.csv").read_text("utf-8-sig").splitlines()))
    assert [(row["cue"], row["original"]) for row in report] == [
        (f"{k}.png",) * 2 for k in range(5)
    ]


def test_every_frame_of_a_stack_is_a_pattern(run):
    first, *others = map(Image.fromarray, 255 * BITS.astype(np.uint8))
    first.save("stack.tif", save_all=True, append_images=others)
    assert "Stored 5 of 5" in run("store stack.tif --out memory.pt")
    run("recall memory.pt stack.tif --out out")
    assert np.array_equal(np.load("out/recalled.npy"), BITS)
    assert "stack.tif#5" in Path("out/report.csv").read_text("utf-8-sig")


@pytest.mark.parametrize(("dtype", "hot"), [(np.uint8, 255), (np.uint16, 65535)])
def test_a_hot_pixel_does_not_move_the_level(run, dtype, hot):
    pixels = (10 + 30 * BITS).astype(dtype)
    pixels[0, 0, BITS[0, 0].argmax()] = hot
    for k, image in enumerate(pixels):
        Image.fromarray(image).save(f"{k}.png")
    run("store . --out memory.pt")
    run("recall memory.pt . --out result.npy")
    assert np.array_equal(np.load("result.npy"), BITS)
    assert "every neuron would be alike" in run("store 1.png --level 2000 --out other.pt", 1)


def test_a_deep_cue_is_read_on_the_scale_of_the_patterns(run):
    for k, bright in enumerate([900, 600]):
        Image.fromarray(np.where(BITS[k], bright, 100).astype(np.uint16)).save(f"{k}.png")
    Image.fromarray(np.where(BITS[1], 120, 100).astype(np.uint16)).save("dim.png")
    run("store 0.png 1.png --out memory.pt")
    stored = Patterns(**torch.load("memory.pt")["patterns"])
    assert read_cues(["1.png"], stored).spins.equal(stored.spins[1:])
    assert (read_cues(["dim.png"], stored).spins == -1).all()


def test_large_images_are_shrunk(run):
    Image.fromarray(255 * BITS[0].astype(np.uint8)).resize((800, 200)).save("wide.png")
    assert "32 × 128" in run("store wide.png --dilution 0.995 --cycles 5 --out memory.pt")
    assert th.load_memory("memory.pt").sparse


@pytest.mark.parametrize("values", [BITS.astype(bool), 2 * ROWS - 1, 255 * BITS])
def test_results_keep_the_shape_and_coding_of_an_array(run, values):
    np.save("patterns.npy", values)
    np.save("cue.npy", values[1])
    run("store patterns.npy --out memory.pt")
    run("recall memory.pt cue.npy --flip 0.1 --sequential --out result.npy")
    assert np.array_equal(np.load("result.npy"), values[1:2])
    assert Path("result.npy.png").exists()


def test_named_columns_of_a_cue_may_come_in_another_order(run):
    names = np.array([f"n{k}" for k in range(80)])
    for file, order in ("patterns.csv", np.s_[:]), ("cues.csv", np.s_[::-1]):
        np.savetxt(file, ROWS[:, order], "%d", ",", header=",".join(names[order]), comments="")
    run("store patterns.csv --out memory.pt")
    run("recall memory.pt cues.csv --out result.npy")
    assert np.array_equal(np.load("result.npy"), ROWS)


def left_part(row):
    return ",".join(str(bit) if k % 10 < 6 else "" for k, bit in enumerate(row))


def test_gaps_in_a_csv_cue_are_filled_in(run):
    write_csv("patterns.csv", ROWS)
    Path("cues.csv").write_text("\n".join(left_part(row) for row in ROWS))
    run("store patterns.csv --out memory.pt")
    run("recall memory.pt cues.csv --clamp --out result.csv")
    assert np.array_equal(np.loadtxt("result.csv", delimiter=","), ROWS)
    assert "only cues may have gaps" in run("store cues.csv --out other.pt", 1)


def test_patterns_that_do_not_fit_or_repeat_are_named(run):
    twin = ROWS[:1].copy()
    twin[0, 0] ^= 1  # neuron 0 would need two answers to one input
    write_csv("patterns.csv", np.concatenate([ROWS, twin, ROWS[2:3]]))
    said = run("store patterns.csv --cycles 40 --out memory.pt")
    assert "Stored 6 of 7" in said
    assert "1 of 7 patterns did not fit, and will not be recalled exactly: row 1." in said
    assert "row 7 = row 3" in said


def test_the_wrong_coding_is_told_how_to_convert(run):
    write_csv("grey.csv", ROWS * 16)
    write_csv("spins.csv", 2 * ROWS - 1)
    write_csv("bits.csv", ROWS)
    assert "--level 8" in run("store grey.csv --out grey.pt", 1)
    run("store grey.csv --level 8 --out grey.pt")
    assert "5 ended exactly" in run("recall grey.pt grey.csv --out a.png")
    run("store spins.csv --out spins.pt")
    assert "numpy.where(cues > 0.5, 1, -1)" in run("recall spins.pt bits.csv --out b.png", 1)


def test_other_mistakes_are_explained(run):
    write_csv("patterns.csv", ROWS)
    write_csv("short.csv", ROWS[:, :70])
    run("store patterns.csv --out memory.pt")
    assert "earlier output" in run("store patterns.csv --out memory.pt", 1)
    assert "earlier output" in run("recall memory.pt patterns.csv --out short.csv", 1)
    assert "must have 80 values" in run("recall memory.pt short.csv --out out", 1)
    assert "cannot read" in run("recall patterns.csv patterns.csv --out out", 1)
    assert not Path("out").exists()


def test_a_memory_saved_from_python(run):
    memory = th.DilutedRecurrent(80)
    memory.store(torch.tensor(ROWS), 20)
    th.save_memory(memory, "memory.pt")
    np.save("cues.npy", ROWS)
    assert "5 of 5 cues reached" in run("recall memory.pt cues.npy --flip 0.05 --out out")
    assert np.array_equal(np.load("out/recalled.npy"), ROWS)


def test_a_file_of_format_1_still_opens(run):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "memory-1.pt", "memory.pt")
    Path("cue.csv").write_text("0,0,1,0,1,0,1,0,1,0,1,0")
    assert "1 ended exactly" in run("recall memory.pt cue.csv --out result.csv")
    assert Path("result.csv").read_text("utf-8-sig").strip() == "1,0,1,0,1,0,1,0,1,0,1,0"
