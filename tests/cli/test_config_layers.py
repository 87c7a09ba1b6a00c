"""How later configs and overrides change earlier settings, and what a run writes down."""

import copy
import math
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_hebb as th
from torch_hebb.cli import main
from torch_hebb.cli.work.config.rules import config_text
from torch_hebb.cli.work.recipe import Recipe

CONFIGS = Path(__file__).parents[2] / "configs"
DEMO = CONFIGS / "demo.yaml"
SHORT = ["--trainer.max_steps=3", "--trainer.enable_progress_bar=false"]
LINEAR = "{class_path: torch_hebb.DilutedLinear, init_args: {in_features: 64, out_features: 10}}"


@pytest.fixture
def built(tmp_path):
    def build(*overrides, later=None, first=DEMO):
        configs = [f"--config={first}"]
        if later is not None:
            (tmp_path / "later.yaml").write_text(later)
            configs += ["--config", str(tmp_path / "later.yaml")]
        return Recipe([*configs, *overrides], logger=False)

    return build


def test_one_module_replaces_named_layers(built):
    one = built(later=f"model:\n  init_args:\n    network: {LINEAR}\n").model.network
    assert [layer.shape for layer in one] == [(10, 64)]
    assert built(f"--model.network={LINEAR}").model.network[0].shape == (10, 64)


def names(recipe):
    return [name for name, _ in recipe.model.network.named_children()]


@pytest.mark.parametrize(
    "change",
    [
        "{init_args: {noise: 0.5}}",
        "{noise: 0.5}",
        "{class_path: torch_hebb.DilutedLinear, init_args: {noise: 0.5}}",
    ],
)
def test_a_later_config_changes_the_layer_that_it_names(built, change):
    recipe = built(later=f"model:\n  init_args:\n    network:\n      hidden2: {change}\n")
    assert [layer.noise for layer in recipe.model.network] == [0, 0.5, 0]
    assert isinstance(recipe.model.network.hidden2.activation, torch.nn.ReLU)


def test_so_does_a_file_for_one_section(built, tmp_path):
    (tmp_path / "model.yaml").write_text("network: {hidden1: {noise: 0.5}}")
    for recipe in built(later="model: model.yaml"), built("--model", str(tmp_path / "model.yaml")):
        assert [layer.noise for layer in recipe.model.network] == [0.5, 0, 0]


def test_a_layer_is_removed_by_null_and_added_in_its_place(built):
    assert names(built("--model.network.hidden1=null")) == ["hidden2", "output"]
    later = "model: {network: {hidden1: {}, drop: torch.nn.Dropout, hidden2: {}, output: {}}}"
    assert names(built(later=later)) == ["hidden1", "drop", "hidden2", "output"]
    with pytest.raises(ValueError, match="leaves out hidden2, output"):
        built(later="model: {network: {hidden1: {}, drop: torch.nn.Dropout}}")


def test_a_whole_network_replaces_the_earlier_one_and_says_so(built):
    with pytest.warns(UserWarning, match="later.yaml, line 1: .* leaves out hidden1, hidden2"):
        recipe = built("--model.credit=null", later=f"model: {{network: {{only: {LINEAR}}}}}")
    assert names(recipe) == ["only"]


def test_a_mapping_of_options_keeps_its_other_entries(built):
    later, first = "data: {options: {steps: 50}}", CONFIGS / "causal.yaml"
    recipe = built(
        "--data.options.seed=1", "--data.options={num_nodes: 3}", later=later, first=first
    )
    assert recipe.datamodule.options == {"steps": 50, "seed": 1, "num_nodes": 3}


def test_an_empty_list_of_layers_is_taken_as_it_stands(built):
    recipe = built("--model.features={}", first=CONFIGS / "mnist_deep.yaml")
    assert names(recipe) == ["flatten", "output"]


def test_an_override_may_hold_null(built):
    nulls = [
        "--model.network.output.bounds",
        "[0, null]",
        "--model.network.output.anti_hebbian=null",
    ]
    output = built("--model.credit=null", *nulls).model.network.output
    assert (output.bounds, output.anti_hebbian) == ((0, math.inf), None)


def test_an_override_of_a_default_rule_keeps_its_other_arguments(built):
    network = built("--model.credit=null", "--model.network.output.hebbian.rate=0.1").model.network
    assert network.output.hebbian == th.rules.EnergySaving(0.1, rectify=True)


def test_empty_sections_change_nothing(built):
    assert built(later="trainer:\ndata:\nmodel:\n  init_args:\n").settings == built().settings


def test_names_and_numbers_mean_what_they_say(built, tmp_path):
    text = DEMO.read_text().replace("hidden1:", "1:").replace("hidden2:", "no:")
    (tmp_path / "odd.yaml").write_text(text.replace("max_epochs: 30", "max_epochs: 010"))
    recipe = built(first=tmp_path / "odd.yaml")
    assert (names(recipe), recipe.trainer.max_epochs) == (["1", "no", "output"], 10)


@pytest.mark.parametrize("name", ["demo", "match_to_sample"])
def test_a_runs_config_names_the_rules_in_use_and_repeats_the_run(tmp_path, name):
    def train(config, out):
        few = ["--trainer.limit_test_batches=0", "--trainer.logger=false", "--trainer.callbacks=[]"]
        assert main(["train", f"--config={config}", *SHORT, *few, f"--out={tmp_path / out}"]) == 0
        return torch.load(tmp_path / out / "last.ckpt")["state_dict"]

    first = train(CONFIGS / f"{name}.yaml", "first")
    text = (tmp_path / "first/config.yaml").read_text()
    credit = yaml.safe_load(text)["model"]["init_args"]["credit"]["init_args"]
    assert credit["rule"]["class_path"] == "torch_hebb.rules.NormalizedThreeFactor"
    assert "EnergySaving" not in text
    assert "AntiHebbian" not in text
    again = train(tmp_path / "first/config.yaml", "again")
    weights = [key for key in first if key.endswith("weight")]
    assert all(torch.equal(first[key], again[key]) for key in weights)


def spelt_out(recipe):
    """Return a run's config in which each layer names its wrapper's rule, as format 3 wrote it."""
    config = yaml.safe_load(config_text(recipe.settings, recipe.model))
    model = config["model"]["init_args"]
    for layer in model["network"].values():
        rule = copy.deepcopy(model["credit"]["init_args"]["rule"])
        layer["init_args"] |= {"hebbian": rule, "anti_hebbian": None}
    return config


def test_the_layers_of_a_runs_config_still_follow_the_wrapper(built, tmp_path):
    saved = tmp_path / "config.yaml"
    saved.write_text(yaml.safe_dump(spelt_out(built()), sort_keys=False))
    own = "--model.network.output.hebbian.rate=0.5"
    network = built(own, "--model.credit.rule.rate=0.25", first=saved).model.network
    assert [network.rules_of(layer).hebbian.rate for layer in network] == [0.25, 0.25, 0.5]
    plain = built("--model.credit=null", first=saved).model.network
    assert repr(plain) == repr(built("--model.credit=null").model.network)


def test_a_wrappers_rule_that_no_layer_uses_is_refused(built, tmp_path, capsys):
    config = spelt_out(built())
    config["model"]["init_args"]["credit"]["init_args"]["rule"]["init_args"]["rate"] = 0.125
    (tmp_path / "edited.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    assert (
        main(["train", f"--config={tmp_path / 'edited.yaml'}", *SHORT, f"--out={tmp_path / 'r'}"])
        == 1
    )
    assert not (tmp_path / "r").exists()
    assert "no layer uses the wrapper's" in capsys.readouterr().err


def test_a_run_is_monitored_beside_the_logger_of_its_config(tmp_path):
    logger = ["--trainer.logger=CSVLogger", f"--trainer.logger.save_dir={tmp_path / 'csv'}"]
    assert (
        main(["train", *SHORT, "--trainer.callbacks=[]", *logger, f"--out={tmp_path / 'r'}"]) == 0
    )
    assert "test_accuracy" in next(tmp_path.rglob("metrics.csv")).read_text()
    assert "reward/rate" in EventAccumulator(str(tmp_path / "r")).Reload().Tags()["scalars"]


@pytest.mark.parametrize(
    "environment",
    [
        {"TORCHELASTIC_RUN_ID": "a", "RANK": "1", "LOCAL_RANK": "1", "WORLD_SIZE": "2"},
        {
            "SLURM_NTASKS": "2",
            "SLURM_NTASKS_PER_NODE": "2",
            "SLURM_PROCID": "1",
            "SLURM_LOCALID": "1",
            "SLURM_NODEID": "0",
        },
    ],
    ids=["torchrun", "SLURM"],
)
@pytest.mark.parametrize("out", [[], ["--out=runs/1"]])
@pytest.mark.filterwarnings("ignore:.*srun")
def test_a_later_process_leaves_the_folder_to_the_first(tmp_path, monkeypatch, environment, out):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    (written := tmp_path / "runs/1/config.yaml").parent.mkdir(parents=True)
    written.touch()
    monkeypatch.setattr("pytorch_lightning.Trainer.fit", interrupt)
    for package in "pytorch_lightning", "lightning_fabric":
        monkeypatch.setattr(f"{package}.utilities.rank_zero.rank_zero_only.rank", 0)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert main(["train", "--trainer.devices=2", *out]) == 130
    assert list(tmp_path.glob("runs/*")) == [written.parent]


def test_torchrun_with_a_trainer_for_one_process_is_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "a")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert main(["train", f"--out={tmp_path}"]) == 1
    assert "--trainer.devices" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("torch_hebb.rules.Oja", th.rules.Oja()),
        ("{class_path: BCM, init_args: {tracking: 0.5}}", th.rules.BCM(tracking=0.5)),
        ("{class_path: torch_hebb.rules.Oja, init_args: {rate: 0.1}}", th.rules.Oja(0.1)),
    ],
)
def test_a_rule_does_not_get_the_rate_of_the_one_that_it_replaces(built, rule, expected):
    layer = LINEAR.replace("10}", f"10, hebbian: {rule}}}")
    recipe = built(later=f"model: {{init_args: {{credit: null, network: {{output: {layer}}}}}}}")
    assert recipe.model.network.output.hebbian == expected
