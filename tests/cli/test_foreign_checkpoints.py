"""A checkpoint from someone else chooses no code, no place to write, and no size of its own."""

import contextlib
import json
import sys
import types
from pathlib import Path

import gymnasium as gym
import pytest
import torch
import yaml
from PIL import Image
from torch import nn

import torch_hebb as th
from torch_hebb._resources import budget
from torch_hebb.cli import main
from torch_hebb.cli.work import stored_config
from torch_hebb.cli.work.checkpoints import CONFIG_KEY
from torch_hebb.cli.work.trained import TrainedRun

RELEASED = Path(__file__).parents[1] / "fixtures" / "checkpoint-1.ckpt"


def named(path, **arguments):
    return {"class_path": path, "init_args": arguments}


@pytest.fixture
def edited(tmp_path):
    """Write the released checkpoint with other modules in its network, data, or entries."""

    def write(network=None, data=None, hidden=None, model=None, **entries):
        checkpoint = torch.load(RELEASED, weights_only=True)
        config = yaml.safe_load(checkpoint[CONFIG_KEY])
        config["model"]["init_args"]["network"] |= network or {}
        config["model"]["init_args"]["network"]["hidden"]["init_args"] |= hidden or {}
        config["data"] = data or config["data"]
        config["model"] = model or config["model"]
        checkpoint[CONFIG_KEY] = yaml.safe_dump(config, sort_keys=False)
        checkpoint["state_dict"] |= entries.pop("state_dict", {})
        torch.save(checkpoint | entries, tmp_path / "foreign.ckpt")
        return tmp_path / "foreign.ckpt"

    return write


@pytest.fixture
def refusal(capsys):
    def evaluate(path, *options):
        assert main(["evaluate", str(path), *options]) == 1
        return capsys.readouterr().err

    return evaluate


@pytest.mark.parametrize(
    ("activation", "message"),
    [(named("planted.Activation"), "could run any code"), ("planted.Activation", "nn.Module")],
)
def test_no_module_is_imported(edited, refusal, tmp_path, monkeypatch, activation, message):
    (tmp_path / "planted.py").write_text("class Activation: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert message in refusal(edited(hidden={"activation": activation}))
    assert "planted" not in sys.modules


@pytest.fixture
def planted(tmp_path, monkeypatch):
    """Offer a module and an environment in it, and check afterwards that nothing imported it."""
    (tmp_path / "planted.py").write_text("class Env: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    spec = gym.envs.registration.EnvSpec("Planted-v0", "planted:Env")
    monkeypatch.setitem(gym.registry, spec.id, spec)
    monkeypatch.setitem(sys.modules, "neurogym", types.ModuleType("neurogym"))
    yield
    assert "planted" not in sys.modules


def trials(task, **arguments):
    task = named(f"torch_hebb.data.tasks.{task}", **arguments)
    return named("torch_hebb.lightning.TaskTrials", task=task)


@pytest.mark.parametrize("env", ["planted:Any-v0", "Planted-v0"])
def test_no_environment_is_made_wherever_a_config_names_it(edited, refusal, planted, env):
    agent, task = named("torch_hebb.Agent", env=env), trials("NeuroGym", env=env)
    by_keywords = {"class_path": "torch_hebb.agents.agent.Agent", "dict_kwargs": {"env": env}}
    learner = named("torch_hebb.lightning.AgentLearner", env=env)
    for parts, message in [
        ({"model": agent}, "in the place of a LightningModule"),
        ({"data": agent}, "in the place of a LightningDataModule"),
        ({"network": {"extra": by_keywords}}, "where none belongs"),
        ({"network": {"extra": learner}}, "where none belongs"),
        ({"network": {"extra": named("torch_hebb.convert", model=agent)}}, "where none belongs"),
        ({"hidden": {"activation": task["init_args"]["task"]}}, "where none belongs"),
        ({"data": trials("MultiTask", tasks=[agent])}, "where none belongs"),
        ({"data": task}, "does not come with NeuroGym"),
    ]:
        assert message in refusal(edited(**parts))


@pytest.mark.parametrize("place", ["description", "settings"])
def test_an_agents_file_names_no_environment(tmp_path, planted, place):
    th.Agent("FrozenLake-v1", seed=0).save(path := tmp_path / "agent.pt")
    content = torch.load(path, weights_only=True)
    content["agent"].get(place, content["agent"])["env"] = "planted:Any-v0"
    torch.save(content, path)
    with contextlib.suppress(ValueError):
        assert th.Agent.load(path).env is None


@pytest.mark.parametrize(
    "arguments",
    [
        {"options": {"timing": {"stimulus": 2e8}}},
        {"options": {"timing": {"delay": ["uniform", [0, float("nan")]]}}},
        {"options": {"dim_ring": 10**5}},
        {"dt": 1e-7},
    ],
    ids=str,
)
def test_a_task_of_neurogym_keeps_to_the_limit(edited, refusal, planted, monkeypatch, arguments):
    spec = gym.envs.registration.EnvSpec("Dots-v0", "neurogym.envs:Dots")
    monkeypatch.setitem(gym.registry, spec.id, spec)
    path = edited(data=trials("NeuroGym", env="Dots", **arguments))
    assert "more than its limit" in refusal(path)


@pytest.mark.parametrize(
    "module",
    [
        named("torch_hebb.DilutedLinear", in_features=20_000, out_features=20_000),
        named("torch_hebb.DilutedRecurrent", num_neurons=20_000, dilution=0.5, sparse=True),
        named("torch_hebb.DilutedConv2d", in_channels=999, out_channels=999, kernel_size=20),
        named("torch_hebb.LayeredNetwork", sizes=[20_000] * 3, active_inputs=1, winners=1),
        named("torch_hebb.CausalMap", num_nodes=10_000),
        named("torch.nn.Linear", in_features=20_000, out_features=20_000, device="cpu"),
        named("torch.nn.Embedding", num_embeddings=10**8, embedding_dim=4),
        named("torch.nn.ModuleList", modules=[named("torch.nn.PReLU", num_parameters=2**22)] * 99),
        named("torch.nn.ZeroPad1d", padding=10**8),
        named("torch.nn.AdaptiveAvgPool1d", output_size=10**8),
    ],
    ids=lambda module: module["class_path"],
)
def test_a_config_cannot_ask_for_gigabytes(edited, refusal, module):
    assert "more than its limit" in refusal(edited(network={"extra": module}))


def test_nor_for_countless_small_layers(edited, refusal, monkeypatch):
    monkeypatch.setattr(budget, "SPARE_BYTES", 0)
    stack = named("torch.nn.LSTM", input_size=1, hidden_size=1, num_layers=10**7)
    assert "more than its limit" in refusal(edited(network={"extra": stack}))


@pytest.mark.parametrize(
    "data",
    [
        named("torch_hebb.lightning.RandomPatterns", count=10**5, neurons=10**4),
        named("torch_hebb.lightning.ImageFolder", root=".", size=10**5),
        named("torch_hebb.lightning.TimeSeries", options={"num_nodes": 10**5}),
        trials("ProAnti", directions=10**9),
        trials("MatchToSample", delay=1e6),
        trials("MultiTask", tasks=[named("torch_hebb.data.tasks.Yang19")] * 100),
    ],
)
def test_nor_for_gigabytes_of_data(edited, refusal, data):
    assert "limit" in refusal(edited(data=data))


def test_a_batch_that_is_over_the_limit_runs_in_parts(monkeypatch):
    monkeypatch.setattr(budget, "SPARE_BYTES", 1000)
    network = nn.Sequential(nn.ZeroPad1d(50), nn.AdaptiveMaxPool1d(1))
    batch, sizes = torch.randn(7, 4), []
    expected = network(batch)
    network[1].register_forward_hook(lambda _, __, output: sizes.append(len(output)))
    with budget.Budget(0, "").for_each_tensor(network):
        assert torch.equal(network(batch), expected)
    assert sizes == [2, 2, 2, 1]


def laughs(template):
    levels = [f"a{n}: &a{n} {template % ', '.join([f'*a{n - 1}'] * 9)}" for n in range(1, 12)]
    return "\n".join(["a0: &a0 {x: 1}", *levels, "model: *a11"])


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (laughs("[%s]"), "values or 100 levels"),
        (laughs("{<<: [%s]}"), "values or 100 levels"),
        ("model: &a [*a]", "values or 100 levels"),
        ("[" * 600, "damaged"),
        ("#" * 10**6, "characters"),
        ("model: !!python/name:os.getcwd", "damaged"),
        ("", "damaged"),
        ("data: 1", "'model' is missing"),
        (None, "holds no config"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_config_that_is_too_large_or_damaged_is_named(edited, refusal, config, message):
    assert message in refusal(edited(**{CONFIG_KEY: config}))


def test_weights_of_torchs_own_modules_must_be_finite(edited, refusal):
    state = {"network.extra.weight": torch.tensor([torch.nan])}
    path = edited(network={"extra": named("torch.nn.PReLU")}, state_dict=state)
    assert "network.extra.weight must be finite" in refusal(path)


@pytest.mark.parametrize("device", ["meta", "cuda:7"])
def test_the_file_does_not_choose_the_device(edited, capsys, device):
    assert main(["evaluate", str(edited(hidden={"device": device}))]) == 0
    assert json.loads(capsys.readouterr().out)["test_accuracy"] == pytest.approx(0.747, abs=0.01)


def test_the_file_does_not_choose_where_to_download(edited, refusal, tmp_path, monkeypatch):
    from torchvision.datasets import MNIST

    downloads = []
    monkeypatch.setattr(MNIST, "download", lambda self: downloads.append(Path(self.root)))
    monkeypatch.setenv("TORCH_HEBB_DATA", str(tmp_path / "cache"))
    for root in tmp_path / "new", tmp_path:
        path = edited(data=named("torch_hebb.lightning.MNIST", root=str(root), download=True))
        assert "cannot load MNIST" in refusal(path)
    refusal(path, "--data", str(tmp_path / "mine"))
    assert downloads == [tmp_path / "cache", tmp_path / "mine"]
    assert list(tmp_path.iterdir()) == [path]


def test_the_user_can_say_where_the_data_is_now(edited, refusal, tmp_path):
    for name in "a/1", "a/2", "a/3", "b/1", "b/2", "b/3":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.new("L", (8, 8)).save(tmp_path / f"{name}.png")
    path = edited(data=named("torch_hebb.lightning.ImageFolder", root="gone"))
    assert TrainedRun(path).data(tmp_path).classes == ["a", "b"]
    assert "--data" in refusal(edited(), "--data", str(tmp_path))


def test_a_class_may_be_named_by_a_former_module():
    former = stored_config.trusted_class("torch_hebb.nn.recurrent.DilutedRecurrent")
    assert former is th.DilutedRecurrent


def test_no_text_of_a_checkpoint_steers_the_terminal(edited, refusal, tmp_path, capsys):
    sly = "\x1b]0;a\x07\x9b\u202e\udc9b\r\n"
    shown = r"\x1b]0;a\x07\x9b\u202e\udc9b\r"
    (rows := tmp_path / "rows.csv").write_text(",".join(["0.5"] * 64) + "\n")
    path = edited(Digits={"seed": 0, "classes": [sly] * 10})
    assert main(["predict", str(path), str(rows)]) == 0
    assert capsys.readouterr().out == shown + "\\n\n"
    path = edited(state_dict={sly: torch.zeros(1)})
    assert shown in refusal(path)
    with pytest.raises(ValueError, match="Unexpected key") as error:
        th.load_network(path)
    assert shown in str(error.value)
