import copy
import gc
import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_hebb as th
from tests.learning.monitored import Log, logged, passing_on
from torch_hebb.learning.monitor import diagnosis


@pytest.fixture
def writer(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        yield writer


def read(writer):
    writer.flush()
    return EventAccumulator(str(writer.log_dir), {"histograms": 0}).Reload()


def test_it_writes_what_the_layer_did(writer):
    layer = th.DilutedLinear(6, 8, dilution=0.3, activation=th.KWinners(2))
    monitor = th.Monitor(nn.ModuleDict({"out": layer}), writer, every=3)
    fired = torch.zeros(8)
    for step in range(1, 7):
        x, before = torch.randn(5, 6), layer.weight.clone()
        fired += layer(x).sum(0)
        th.reinforce(layer, step == 6)
        monitor.step(step == 6)

    events = read(writer)
    assert [event.step for event in events.Scalars("activity/out/mean")] == [1, 3, 6]
    tags = [tag for tag in events.Tags()["scalars"] if not tag.startswith("stability/")]
    last = {tag: events.Scalars(tag)[-1].value for tag in tags}
    along = (before * layer.weight).sum() / layer.weight.square().sum()
    expected = {
        "reward/rate": 1 / 3,
        "activity/out/mean": 0.25,
        "activity/out/target": 0.25,
        "activity/out/dead": (fired == 0).float().mean(),
        "activity/out/saturated": 0,
        "step/out/relative": (layer.weight - before).norm() / layer.weight.norm(),
        "step/out/turn": (before - layer.weight * along).norm() / layer.weight.norm(),
        "weights/out/rms": layer.weight[layer.mask].square().mean().sqrt(),
        "energy/out/per_step": (layer.weight - before).square().sum(),
        "wiring/out/dilution": 1 - layer.mask.float().mean(),
        "wiring/out/isolated": 0,
        "wiring/out/turnover": 0,
    }
    assert last == pytest.approx({tag: float(value) for tag, value in expected.items()}, rel=1e-5)
    counts = {
        tag: sum(events.Histograms(tag)[-1].histogram_value.bucket)
        for tag in events.Tags()["histograms"]
    }
    assert counts == {
        "activity/out/per_sample": 5,
        "activity/out/per_neuron": 8,
        "stability/out/all": 15 * 8,
        "weights/out/all": layer.mask.sum(),
        "wiring/out/in_degree": 8,
    }


def test_a_linear_read_out_may_keep_one_sign(writer):
    layer = th.DilutedLinear(2, 1, activation=nn.Identity(), threshold=100.0)
    monitor = th.Monitor(layer, writer)
    layer(torch.rand(32, 2))
    monitor.step()  # a warning would fail the test
    assert read(writer).Scalars("activity/layer/mean")[0].value == 0


def test_monitoring_leaves_the_run_unchanged(writer):
    layer = th.DilutedLinear(200, 100, noise=0.1)
    layer(torch.randn(2, 200))
    state, global_state = copy.deepcopy(layer.state_dict()), torch.get_rng_state()
    th.Monitor(layer, writer).step()
    torch.testing.assert_close(layer.state_dict(), state)
    assert torch.equal(torch.get_rng_state(), global_state)


@pytest.mark.parametrize(("threshold", "word"), [(100, "silent"), (-100, "saturated")])
def test_it_warns_once_about_a_sick_layer(writer, threshold, word):
    layer = th.DilutedLinear(6, 8, threshold=threshold)
    monitor = th.Monitor(layer, writer, every=10)

    def run():
        for _ in range(50):
            layer(torch.rand(6))
            monitor.step()

    with pytest.warns(RuntimeWarning, match=word) as caught:
        run()
    assert len(caught) == 1


def test_no_activity_an_empty_batch_and_one_silent_sample_are_no_trouble(writer):
    layer = th.DilutedLinear(6, 30)
    monitor = th.Monitor(layer, writer, every=1)
    monitor.step()
    for x in [torch.empty(0, 6), *[torch.zeros(6), torch.randn(6)] * 20]:
        layer(x)
        monitor.step()
    assert len(read(writer).Scalars("activity/layer/mean")) == 40


def classifier(rate=0.02, **hidden):
    layers = {
        "hidden": th.DilutedLinear(4, 16, **{"activation": nn.ReLU(), "seed": 0} | hidden),
        "out": th.DilutedLinear(16, 2, activation=th.Choice(), seed=1),
    }
    return th.Feedback(layers, rule=th.rules.NormalizedThreeFactor(rate))


@pytest.mark.parametrize("apart", [False, True])
def test_the_margin_of_a_choice_is_the_lead_of_its_best_answer(apart):
    layers = [passing_on(3, nn.Identity()), th.Choice()] if apart else [passing_on(3, th.Choice())]
    log = logged(th.Feedback(nn.Sequential(*layers)), torch.tensor([[5.0, 2, 0], [1, 0, 0]]))
    assert (log["choice/margin"], log["choice/commonest"]) == (2, 1)


def test_a_network_under_feedback_gets_only_charts_that_mean_something():
    monitor = th.Monitor(model := classifier(), log := Log())
    th.reinforce(model, reward := model(torch.randn(8, 4)).argmax(1) == 0)
    monitor.step(reward)
    assert log.charts() == {
        "reward, accuracy or signal": ["reward/chance", "reward/rate"],
        "choice: margin": ["choice/margin"],
        "choice: share of the commonest answer": ["choice/commonest"],
        "hidden: positive stabilities": ["stability/hidden/share_positive"],
        "out: earlier answers that hold": ["stability/out/share_held"],
        "hidden: dead neurons": ["activity/hidden/dead"],
        "hidden: neurons that fire": ["activity/hidden/mean"],
        "hidden: step against the weights": ["step/hidden/relative"],
        "hidden: size of the weights": ["weights/hidden/rms"],
        "out: step against the weights": ["step/out/relative"],
        "out: size of the weights": ["weights/out/rms"],
        "out: alignment of feedback": ["feedback/out/alignment"],
    }


def test_threshold_neurons_under_a_signed_signal_fill_every_chart():
    monitor = th.Monitor(layer := th.DilutedLinear(8, 3), log := Log())
    layer(torch.randn(4, 8))
    th.modulate(layer, -0.5)
    monitor.step(signal=-0.5)
    assert all(log.charts().values())
    assert log.charts()["reward, accuracy or signal"] == ["signal/mean", "signal/size"]
    assert log.charts()["layer: neurons that fire"] == ["activity/layer/mean"]


@pytest.mark.parametrize(
    ("hebbian", "given", "target"),
    [
        (th.rules.EnergySaving(), {"reward": 0}, 0.1),
        (th.rules.EnergySaving(), {"reward": 1}, None),
        (th.rules.EnergySaving(), {}, None),
        (th.rules.EnergySaving(), {"reward": 0, "signal": -1}, None),
        (th.rules.ThreeFactor(), {"reward": 0}, None),
        (th.rules.Oja(), {"reward": 0}, None),
    ],
)
def test_a_target_activity_is_shown_only_where_punishment_acts(hebbian, given, target):
    monitor = th.Monitor(layer := th.DilutedLinear(8, 30, hebbian=hebbian), log := Log())
    layer(torch.randn(4, 8))
    monitor.step(**given)
    assert log.get("activity/layer/target") == target


def test_weights_are_followed_once_they_move_by_any_means():
    layer = th.DilutedLinear(4, 3, hebbian=None, anti_hebbian=None)
    monitor = th.Monitor(layer, log := Log(), every=2)
    monitor.step()
    assert log.charts() == {}
    for _ in range(3):
        layer.apply_change(torch.ones(3, 4))
        monitor.step()
    assert log["weights/layer/rms"] == pytest.approx(layer.weight.square().mean().sqrt().item())
    assert log["energy/layer/per_step"] == pytest.approx(12)
    assert set(log.charts()) == {"layer: step against the weights", "layer: size of the weights"}


def test_the_first_chart_takes_the_users_own_scores():
    monitor = th.Monitor(th.DilutedLinear(2, 2), log := Log(), scores=["accuracy(/.*)?"])
    log |= {"accuracy/first": 1, "accuracy_of_others": 0}
    monitor.write()
    assert log.charts()["reward, accuracy or signal"] == ["accuracy/first"]


@pytest.mark.parametrize("batch", [1, 16])
def test_what_it_keeps_does_not_grow(batch):
    def tensors():
        gc.collect()
        return sum(type(each) is torch.Tensor for each in gc.get_objects())

    monitor, counts = th.Monitor(model := classifier(), Log(), every=20), []
    for _ in range(2):
        for x in torch.randn(80, batch, 4):
            th.reinforce(model, reward := model(x).argmax(1) == (x[:, 0] > 0))
            monitor.step(reward)
        counts.append(tensors())
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    "activation", [nn.Softplus(2), nn.GELU(), nn.Sigmoid(), nn.Tanh()], ids=str
)
def test_a_smooth_neuron_fires_above_its_threshold_and_gets_no_false_warning(activation):
    x = torch.rand(32, 4) + 0.1
    for signs, share in ([1, -1, -1, -1], 0.25), (1, 1), (-1, 0):
        log = logged(passing_on(4, activation), x * torch.tensor(signs))
        assert log["activity/layer/mean"] == share


@pytest.mark.parametrize(
    ("activation", "share"), [(th.Step(), 0.5), (nn.Tanh(), 0.75), (nn.ReLU6(), 0.5)], ids=str
)
def test_saturation_is_what_the_activation_makes_of_it(activation, share):
    log = logged(passing_on(2, activation), torch.tensor([[9.0, -9], [9, 1]]))
    assert log["activity/layer/saturated"] == share


def test_dead_neurons_are_counted_over_enough_single_samples():
    monitor = th.Monitor(layer := passing_on(4, nn.ReLU()), log := Log(), every=10)
    for step in range(100):
        layer(torch.eye(4)[step % 3 if step else 3])  # the last neuron fired only long ago
        monitor.step()
    assert log["activity/layer/dead"] == 0.25


def test_padded_steps_are_not_counted_in_any_layer():
    trials, logs = torch.randn(2, 6, 1), []
    for padding in (0, 20):
        rnn = th.DilutedRNN(1, 16, seed=0)
        model = th.Feedback(
            {"rnn": rnn, "out": th.DilutedLinear(16, 3, activation=th.Choice(), seed=0)}
        )
        log = logged(model, nn.functional.pad(trials, (0, 0, 0, padding)), lengths=[6, 6])
        logs.append({tag: log[tag] for tag in log if re.match("activity/rnn|choice", tag)})
    assert logs[0] == pytest.approx(logs[1])


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens, self.out = nn.Embedding(5, 8, padding_idx=0), nn.Linear(8, 2)
        self.block = nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True)

    def forward(self, x):
        return self.out(self.block(self.tokens(x), src_key_padding_mask=x == 0)[:, 0])


def test_a_converted_model_shows_its_dead_rectifiers_and_not_its_padding():
    reader, tokens, logs = Reader(), torch.randint(1, 5, (32, 3)), []
    reader.block.linear1.bias.data = torch.tensor([-100.0, 100, 100, 100]).repeat(4)
    for padding in (0, 9):
        model = th.Feedback({"net": th.convert(reader, seed=0, report=False), "guess": th.Choice()})
        monitor = th.Monitor(model, log := Log())
        th.reinforce(model, reward := model(nn.functional.pad(tokens, (0, padding)))[:, 0])
        monitor.step(reward)
        assert all(log.charts().values())
        assert log["activity/net.block.linear2/dead_inputs"] == 0.25
        assert log["step/net.tokens/relative"] > 0
        logs.append({tag: log[tag] for tag in log if re.match("activity/.*/rms", tag)})
    assert logs[0] == pytest.approx(logs[1], rel=1e-4)


def test_a_convolution_counts_dead_channels():
    conv = th.convert(nn.Conv2d(4, 2, 3), report=False)
    x = torch.rand(2, 4, 5, 6) * torch.tensor([0.0, 1, 1, 1]).view(4, 1, 1)
    assert logged(conv, x)["activity/layer/dead_inputs"] == 0.25


def train(model, *, scale=1.0, label=lambda x: x[:, 0] > 0, learn=True):
    monitor, generator = th.Monitor(model, log := Log(), every=10), torch.Generator().manual_seed(0)
    for _ in range(90):
        x = torch.randn(32, 4, generator=generator)
        reward = model(x * scale).argmax(1) == label(x)
        if learn:
            th.reinforce(model, reward)
        monitor.step(reward)
    return log


def unrelated(x):
    return (x[:, 0] * 1e4).long() % 2


@pytest.mark.filterwarnings("ignore:.*root mean square", "ignore:layer 'hidden' is")
@pytest.mark.parametrize(
    ("network", "run", "cause"),
    [
        ({"rate": 30}, {"label": unrelated}, "have grown .*lower the learning rate"),
        ({"rate": 1e-6}, {"label": unrelated}, "raise the learning rate"),
        ({"threshold": 50.0}, {}, "layer 'hidden' is silent"),
        (
            {"threshold": -50.0, "activation": nn.Sigmoid(), "rate": 0.1},
            {"label": lambda x: x[:, 0] > -0.7},
            "the same answer to every input",
        ),
        ({}, {"scale": 0}, "the same input for every sample; check the data"),
        ({"activation": nn.Tanh()}, {"scale": 1e3, "label": unrelated}, "saturated; standardize"),
        ({}, {"scale": 1e3, "label": unrelated}, "hardly explores"),
        ({}, {"learn": False, "label": unrelated}, "no weight changes"),
        ({}, {"label": unrelated}, "each reward belongs to its sample"),
    ],
)
def test_a_run_at_chance_is_told_once_with_its_cause(network, run, cause, monkeypatch):
    monkeypatch.setattr(diagnosis, "UPDATES", 40)
    with pytest.warns(RuntimeWarning, match="stayed at chance") as caught:
        log = train(classifier(**network), **run)
    (message,) = [str(each.message) for each in caught if "chance" in str(each.message)]
    assert re.search(cause, message)
    assert log.text == message


def test_neither_a_run_that_learns_nor_a_bandit_is_told_anything(monkeypatch):
    monkeypatch.setattr(diagnosis, "UPDATES", 40)
    assert train(classifier())["reward/rate"] > 0.8
    bandit = train(classifier(threshold=-1.0), scale=0, label=lambda x: x[:, 0] > -0.7)
    assert bandit["choice/commonest"] == 1


def test_histograms_thin_out_but_curves_and_rewiring_do_not(writer):
    layer = th.DilutedLinear(6, 8, dilution=0.5)
    monitor = th.Monitor(layer, writer, every=500)
    for step in range(2700):
        if step == 2200:
            th.rewire(layer, 0.5)
        monitor.step()
    monitor.write()
    events = read(writer)
    assert [each.step for each in events.Histograms("weights/layer/all")] == [
        1,
        500,
        1000,
        2000,
        2700,
    ]
    assert len(events.Scalars("weights/layer/rms")) == 7
    assert [each.step for each in events.Scalars("wiring/layer/turnover") if each.value] == [2500]
