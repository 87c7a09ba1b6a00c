"""A run of format 3 goes on as it is, although a new run on its data would be refused."""

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

from torch_hebb._stored import VERSION_KEY, migrate
from torch_hebb.cli import main
from torch_hebb.lightning import ImageFolder, ImageLearner, LabelledTable, TableLearner


def test_an_image_folder_is_read_as_its_checkpoint_says(trainer, tmp_path):
    rng, root, path = np.random.default_rng(0), tmp_path / "images", tmp_path / "last.ckpt"
    for name in ("Cat", "cat"):
        (root / name).mkdir(parents=True)
        for index, pixels in enumerate(rng.integers(100, 250, (5, 16, 16), np.uint16)):
            pixels[3, 3] = 4000
            Image.fromarray(pixels).save(root / name / f"{index}.png")
    with pytest.raises(ValueError, match="differ only in case"):
        trainer(max_epochs=1).fit(ImageLearner({}), ImageFolder(root, size=4))
    run = trainer(max_epochs=1)
    run.fit(ImageLearner({}), ImageFolder(root, size=4, strict=False, value_range=(0, 4095)))
    run.save_checkpoint(path)
    stored = torch.load(path)
    stored["ImageFolder"] = {key: stored["ImageFolder"][key] for key in ("seed", "range")}
    torch.save(stored, path)

    run, data = trainer(max_epochs=2), ImageFolder(root, size=4)
    run.fit(learner := ImageLearner({}), data, ckpt_path=path)
    assert (run.global_step, learner.classes, data.value_range) == (2, ["Cat", "cat"], (0, 4095))


def test_a_table_is_read_as_its_checkpoint_says(trainer, tmp_path):
    table, path = tmp_path / "genes.csv", tmp_path / "last.ckpt"
    table.write_text("x,kind\n" + "".join(f"{n / 7},{('Aa', 'aa')[n % 2]}\n" for n in range(30)))
    with pytest.raises(ValueError, match="differ only in case"):
        trainer(max_epochs=1).fit(TableLearner([4]), LabelledTable(table))
    run = trainer(max_epochs=1)
    run.fit(TableLearner([4]), LabelledTable(table, columns={"kind": "category"}))
    run.save_checkpoint(path)
    run = trainer(max_epochs=2)
    run.fit(learner := TableLearner([4]), LabelledTable(table), ckpt_path=path)
    assert (run.global_step, learner.classes) == (2, ["Aa", "aa"])


def test_a_causal_run_keeps_a_value_that_is_far_from_all_others(tmp_path):
    series, out = np.random.default_rng(0).normal(size=(200, 2)), tmp_path / "run"
    series[7, 0] = 500
    np.savetxt(table := tmp_path / "series.csv", series, delimiter=",")
    new = ["train", "--recipe=causal", f"--data.path={table}", f"--out={out}"]
    assert main(new) == 1
    assert main([*new, "--data.options={missing: false}", "--trainer.logger=false"]) == 0
    config = yaml.safe_load((out / "config.yaml").read_text())
    config["data"]["init_args"]["options"] = None
    config["trainer"]["gradient_clip_val"] = 0.5
    (out / "config.yaml").write_text(text := yaml.safe_dump(config))
    stored = torch.load(out / "last.ckpt") | {VERSION_KEY: 3, "torch_hebb_config": text}
    torch.save(stored, out / "last.ckpt")
    assert main(["evaluate", str(out)]) == 0
    assert main(["train", "--resume", f"--out={out}", "--trainer.max_epochs=2"]) == 0


def test_a_task_of_neurogym_is_taken_as_it_stands():
    task = {"class_path": "torch_hebb.data.tasks.NeuroGym", "init_args": {"env": "MotorTiming-v0"}}
    config = {"data": {"init_args": {"tasks": [task]}}}
    (migrated,) = migrate("config", config, 3)["data"]["init_args"]["tasks"]
    assert migrated["init_args"] == {"env": "MotorTiming-v0", "strict": False}
    assert "strict" not in task["init_args"]
