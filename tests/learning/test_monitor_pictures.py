import numpy as np
import pytest
import torch
from torch import nn

import torch_hebb as th
from tests.learning.monitored import Log, logged, passing_on
from torch_hebb.learning.monitor import canvas, monitor, pictures
from torch_hebb.learning.monitor.populations import populations_of
from torch_hebb.learning.monitor.stabilities import Stabilities, of_memory

COLORS = {canvas.RED: "+", canvas.BLUE: "-", canvas.GREY: " ", (255, 255, 255): "0"}


def plot_of(picture):
    return picture[canvas.TOP :, canvas.LEFT :][: canvas.HEIGHT, : canvas.WIDTH]


def cells(picture, rows, columns):
    """A heat map as text."""
    plot = plot_of(picture)
    middles = (
        ((np.arange(count) + 0.5) * size / count).astype(int)
        for count, size in zip((rows, columns), plot.shape, strict=False)
    )
    return ["".join(COLORS[tuple(cell)] for cell in row) for row in plot[np.ix_(*middles)]]


@pytest.fixture
def texts(monkeypatch):
    """The title and the note of each picture."""
    found, start = {}, canvas.Canvas.__init__

    def noting(self, title, note):
        found[title] = note
        start(self, title, note)

    monkeypatch.setattr(canvas.Canvas, "__init__", noting)
    return found


def test_a_raster_has_a_row_for_each_neuron():
    log = logged(passing_on(2, th.Step()), torch.tensor([[1.0, -1], [1, 1], [-1, -1]]))
    assert cells(log.pictures["activity/layer/map"], 2, 3) == ["++0", "0+0"]


@pytest.mark.parametrize("sparse", [False, True])
def test_the_weights_are_in_the_order_of_their_signs(sparse, texts):
    weights = torch.tensor([[0.0, 1, 0], [-1, 0, -1], [0, 1, 0]])
    signs = [False, True, False]
    memory = th.DilutedRecurrent(3, mask=weights != 0, excitatory=signs, sparse=sparse)
    memory.set_weights(weights)
    th.Monitor(memory, log := Log()).write()
    assert cells(log.pictures["weights/layer/matrix"], 3, 3) == [" --", "+  ", "+  "]
    assert texts["layer: spectrum"].startswith("spectral radius 1.41,")


def areas_in_a_row(area, density):
    """Neurons reach their own area, and if they are excitatory the next ones."""
    excitatory, distance = torch.arange(len(area)) % 5 > 0, (area[:, None] - area).abs()
    reached = (distance == 0) | ((distance == 1) & excitatory)
    return reached & (torch.rand(reached.shape) < density), excitatory


@pytest.mark.parametrize(("density", "sparse"), [(1.0, False), (0.3, False), (0.3, True)])
def test_areas_are_found_however_the_neurons_are_numbered(density, sparse):
    area = torch.randperm(300) % 3
    mask, excitatory = areas_in_a_row(area, density)
    rnn = th.DilutedRNN(1, 300, mask=mask, excitatory=excitatory, sparse=sparse)
    areas, signs, types = populations_of(rnn.recurrent, [rnn.tau])
    assert areas.tolist() == [area.tolist().index(each) for each in area.tolist()]
    assert signs.tolist() == (~excitatory).tolist()
    assert not types.any()  # the time constants are a spread


@pytest.mark.parametrize("dilution", [0.0, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("neurons", [1, 2, 10, 400])
def test_random_wiring_is_one_area(neurons, dilution):
    assert not populations_of(th.DilutedRecurrent(neurons, dilution=dilution), ()).any()


def test_the_weights_are_in_the_order_of_areas_signs_and_cell_types():
    area, excitatory = torch.arange(12) % 2, torch.arange(12) >= 4
    model = th.neurons.LIF(tau=torch.tensor([0.02] * 8 + [0.01] * 4))
    mask = area[:, None] == area
    rnn = th.DilutedRNN(1, 12, neurons=model, dt=0.001, mask=mask, excitatory=excitatory)
    rnn.recurrent.set_weights(mask * torch.tensor([-1.0] * 4 + [0] * 4 + [1] * 4))
    th.Monitor(rnn, log := Log()).write()
    picture = log.pictures["weights/recurrent/matrix"]
    assert cells(picture, 12, 12) == ["00++--      "] * 6 + ["      00++--"] * 6
    lines = (plot_of(picture)[5] == 0).all(1).nonzero()[0]
    assert {round(12 * place / canvas.WIDTH) for place in lines} == {2, 4, 6, 8, 10}


def test_a_recurrent_layers_neurons_appear_once_and_without_padding(texts):
    rnn = th.DilutedRNN(2, 12, spectral_radius=1.5)
    model = nn.ModuleDict({"rnn": rnn})
    watching, trials = th.Monitor(model, log := Log()), torch.randn(3, 9, 2)
    rates = rnn(trials, lengths=[4, 9, 9])
    watching.step()
    assert {tag.split("/")[1] for tag in log if tag.startswith("activity/")} == {"rnn.recurrent"}
    assert set(texts) == {
        "rnn.input: weights",
        "rnn.recurrent: activity",
        "rnn.recurrent: weights",
        "rnn.recurrent: spectrum",
    }
    assert texts["rnn.recurrent: spectrum"].startswith("spectral radius 1.5,")
    expected = pictures.of_activity("rnn.recurrent", rates[0, :4], "time steps of one trial")
    np.testing.assert_array_equal(log.pictures["activity/rnn.recurrent/map"], expected)


def test_the_histogram_is_red_up_to_zero_and_marks_the_margin(texts):
    values = torch.tensor([[-1.0, 0, 0.5, 3]])
    shown = Stabilities(values, torch.tensor([False]), 2.0, "stored patterns")
    bottom = [tuple(pixel) for pixel in plot_of(pictures.of_stabilities("m", shown))[-3]]
    red, blue, lines = (
        [place for place, pixel in enumerate(bottom) if pixel == color]
        for color in (canvas.RED, canvas.BLUE, (0, 0, 0))
    )
    zero, margin = lines
    assert red[-1] == zero - 1 < blue[0]
    assert (margin - zero) / (blue[-1] - zero) == pytest.approx(2 / 3, abs=0.03)
    assert texts["m: stabilities"] == "0 of 1 stored patterns hold; 50.0% positive"


def test_the_margin_is_that_of_the_rule_within_a_chain():
    rule = th.rules.chain(th.rules.EnergySaving(margin=2), th.rules.SoftBounds(-1, 1))
    (memory := th.DilutedRecurrent(5, hebbian=rule)).store(torch.ones(5))
    assert of_memory(memory)[0].margin == 2


@pytest.mark.parametrize("value", [0.0, float("nan"), float("inf")])
def test_weights_of_any_value_can_be_drawn(value):
    memory = th.DilutedRecurrent(5)
    memory.store(torch.ones(5))
    memory.weight.fill_(value)
    th.Monitor(memory, log := Log()).write()
    assert "stability/layer/histogram" in log.pictures


def test_pictures_grow_rarer_and_come_at_the_end(monkeypatch):
    monkeypatch.setattr(monitor, "FREE_SECONDS", 60)
    watching = th.Monitor(layer := passing_on(2, nn.Identity()), log := Log(), every=2, start=100)
    for _ in range(40):
        layer(torch.randn(3, 2))
        watching.step()
    watching.write()
    watching.write()
    monkeypatch.setattr(monitor, "PICTURE_SECONDS", -1)
    watching.step()
    watching.step()
    monkeypatch.setattr(monitor, "FREE_SECONDS", -60)  # as if they had been slow
    watching.step()
    watching.step()
    steps = [step - 100 for tag, step in log.drawn if tag == "activity/layer/map"]
    assert steps == [1, 8, 40, 42]
    assert [step for tag, step in log.drawn if tag == "weights/layer/matrix"] == [101]
