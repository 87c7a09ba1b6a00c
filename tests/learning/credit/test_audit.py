"""No credit crosses a forward weight, however the product is written; and what is safe passes."""

import itertools
import random
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_hebb as th

WIDTH = 4
NEURONS = range(WIDTH)
OUTSIDE = nn.Linear(WIDTH, WIDTH).double()


def plastic(activation=None):
    return th.DilutedLinear(WIDTH, WIDTH, activation=activation or nn.Identity())


class Net(nn.Module):
    """A layer that learns, and above it steps that may use any of the network's tensors."""

    def __init__(self, *steps):
        super().__init__()
        self.steps, self.low, self.top = steps, plastic(nn.Tanh()), plastic()
        self.matrix = nn.Parameter(torch.randn(WIDTH, WIDTH))
        self.stack = nn.Parameter(torch.randn(3, WIDTH, WIDTH))
        self.vector = nn.Parameter(torch.randn(WIDTH))
        self.gain = nn.Parameter(torch.rand(WIDTH) + 0.5)
        self.norm = nn.LayerNorm(WIDTH)
        self.register_buffer("buffer", torch.randn(WIDTH, WIDTH))
        self.register_buffer("table", torch.randn(8, WIDTH))
        self.register_buffer("allowed", torch.ones(WIDTH, WIDTH).tril().bool())
        self.attribute = torch.randn(WIDTH, WIDTH).double()
        self.double()

    def weights(self):
        own = self.matrix, self.stack, self.vector, self.buffer, self.attribute
        return *own, self.top.weight, OUTSIDE.weight

    def forward(self, x):
        h = self.low(x)
        for step in self.steps:
            h = step(self, h, x)
        return h


class Binarized(torch.autograd.Function):
    forward = staticmethod(lambda ctx, weight: weight.sign())
    backward = staticmethod(lambda ctx, gradient: gradient)


class OwnProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx, h, weight):
        ctx.weight = weight
        return (h @ weight).clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient @ ctx.weight.T, None


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, h: h)
    backward = staticmethod(lambda ctx, gradient: -gradient)


def written_into(weight):
    room = torch.zeros(2, WIDTH, WIDTH, dtype=weight.dtype)
    room[1].copy_(weight)
    return room.sum(0)


def in_columns(h):
    result = torch.zeros_like(h)
    for column in range(WIDTH):
        result[:, column] = h[:, -column]
    return result


def accumulated(h, weight):
    result = torch.zeros_like(h)
    for i, j in itertools.product(NEURONS, NEURONS):
        result[:, i] = result[:, i].addcmul(h[:, j], weight[i, j])
    return result


def leaky(h, decay):
    states = [h[0]]
    for step in range(1, len(h)):
        states.append(decay * states[-1] + (1 - decay) * h[step])
    return torch.stack(states)


MATRICES = {
    "parameter": lambda m, x: m.matrix,
    "buffer": lambda m, x: m.buffer,
    "attribute": lambda m, x: m.attribute,
    "plastic": lambda m, x: m.top.weight,
    "outside": lambda m, x: OUTSIDE.weight,
    "slice": lambda m, x: m.stack[1],
    "outer": lambda m, x: m.vector[:, None] * m.vector,
}
DISGUISES = {
    "plain": lambda w, x: w,
    "transposed": lambda w, x: w.T,
    "data": lambda w, x: w.data,
    "custom function": lambda w, x: Binarized.apply(w),
    "no_grad": lambda w, x: torch.no_grad()(F.normalize)(w),
    "noise": lambda w, x: w + 0.1 * torch.randn(WIDTH, WIDTH),
    "noise like": lambda w, x: w + torch.randn_like(x[:WIDTH]),
    "by the input": lambda w, x: w * x.mean(),
    "picked": lambda w, x: w[x[0].argsort()],
    "numpy": lambda w, x: torch.from_numpy(w.detach().numpy()),
    "list": lambda w, x: torch.tensor(w.tolist(), dtype=w.dtype),
    "signs": lambda w, x: (w > 0).to(x),
    "written": lambda w, x: written_into(w),
}
PRODUCTS = {
    "matmul": lambda h, w: h @ w,
    "linear": lambda h, w: F.linear(h, w),
    "einsum": lambda h, w: torch.einsum("bi,oi->bo", h, w),
    "operator": lambda h, w: torch.ops.aten.mm.default(h, w),
    "each sample": lambda h, w: torch.bmm(h[:, None], w.expand(len(h), -1, -1))[:, 0],
    "convolution": lambda h, w: F.conv1d(h[..., None], w[..., None])[..., 0],
    "broadcast": lambda h, w: (h[:, None] * w).sum(-1),
    "expanded": lambda h, w: (h[:, None].expand(-1, WIDTH, -1) * w).tanh().sum(-1),
    "repeated": lambda h, w: (h.repeat(1, WIDTH).view(-1, WIDTH, WIDTH) * w).tanh().sum(-1),
    "stacked": lambda h, w: (torch.stack([h] * WIDTH, 1) - w).square().sum(-1),
    "rows": lambda h, w: torch.stack([(h * row).sum(-1) for row in w], 1),
    "turned rows": lambda h, w: torch.stack([(2 * (h * row) + 1).T.mean(0) for row in w], 1),
    "columns": lambda h, w: sum(h[:, j, None] * w[j] for j in range(WIDTH)),
    "diagonals": lambda h, w: sum(h.roll(k, 1) * w[k] for k in NEURONS),
    "stacked diagonals": lambda h, w: torch.stack([h.roll(k, 1) * w[k] for k in NEURONS]).sum(0),
    "entries": lambda h, w: torch.stack([sum(map(torch.mul, h.unbind(1), row)) for row in w], 1),
    "accumulated": lambda h, w: accumulated(h, w),
    "filter": lambda h, w: sum(F.pad(h, (1, 1))[:, k : k + WIDTH] * w[0, k] for k in range(3)),
    "vector": lambda h, w: h + (h @ w[0])[:, None],
    "distance": lambda h, w: torch.cdist(h, w),
    "difference": lambda h, w: (h[:, None] - w).square().sum(-1),
    "attention": lambda h, w: F.scaled_dot_product_attention(h[None], w[None], w[None])[0],
    "prefix": lambda h, w: (h @ torch.cat([w, h]).T)[:, :WIDTH],
    "custom function": lambda h, w: OwnProduct.apply(h, w),
}
SAFE = {
    "layer": lambda m, h, x: m.top(h),
    "residual": lambda m, h, x: h + m.top(h).tanh(),
    "gain": lambda m, h, x: m.gain * h + h,
    "own norm": lambda m, h, x: (h * torch.rsqrt(h.pow(2).mean(-1, True) + 1) * m.gain).tanh(),
    "pooled gain": lambda m, h, x: h + (m.gain * h).T.mean(1),
    "norm": lambda m, h, x: m.norm(h),
    "gate": lambda m, h, x: h * x.sigmoid(),
    "attention": lambda m, h, x: (h @ h.T).softmax(-1) @ x,
    "mask": lambda m, h, x: (
        h + F.scaled_dot_product_attention(*[h[None, :WIDTH]] * 3, attn_mask=m.allowed).mean(1)
    ),
    "masked mean": lambda m, h, x: h + (h * (x[:, :1] > 0)).sum(0),
    "rotary": lambda m, h, x: h * m.gain.cos() + h.roll(1, 1) * m.gain.sin(),
    "rotary table": lambda m, h, x: (h.flip(0) * m.table[0] + h.roll(1, 1) * m.table[1]).tanh(),
    "mixture": lambda m, h, x: sum(m.gain[k] * m.top(h).tanh() for k in NEURONS),
    "polynomial": lambda m, h, x: sum(m.gain[k] * h.tanh() ** k for k in NEURONS),
    "leaky": lambda m, h, x: leaky(h, m.gain[1].sigmoid()),
    "weighed input": lambda m, h, x: sum((x.roll(k, 1) * m.buffer[k] for k in NEURONS), h),
    "noise": lambda m, h, x: F.dropout(h, 0.2) + (h * torch.randn(2, 1, WIDTH)).mean(0),
    "shuffle": lambda m, h, x: torch.cat([h[:, [1, 0]], h.flip(1)[:, :2]], 1),
    "written": lambda m, h, x: in_columns(h),
    "reversal": lambda m, h, x: Reversed.apply(h),
    "unlearnt product": lambda m, h, x: h + 0 * (x @ m.matrix).detach().sign(),
    "scores": lambda m, h, x: h if (h.detach() @ m.buffer).isfinite().all() else x,
}


def product(matrix, disguise, name):
    return lambda m, h, x: PRODUCTS[name](h, DISGUISES[disguise](MATRICES[matrix](m, x), x))


def change_of(network, *, scramble=False):
    """Return what a credit asks of the lowest layer, perhaps after the weights above changed."""
    torch.manual_seed(0)
    model, before = th.Feedback(network, rule=th.rules.ThreeFactor()), network.low.weight.clone()
    model.set_credit(torch.randn_like(model(torch.randn(6, WIDTH).double())))
    for each in network.weights() if scramble else ():
        each.data.normal_()
    th.modulate(model, 1)
    return network.low.weight - before


def is_refused(network):
    try:
        change_of(network)
    except TypeError as error:
        return "it would cross forward weights" in str(error)
    return False


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_with_any_stored_matrix_in_any_disguise_is_refused(name):
    cases = [(matrix, "plain") for matrix in MATRICES]
    cases += [(matrix, disguise) for matrix in ("parameter", "buffer") for disguise in DISGUISES]
    assert [case for case in cases if not is_refused(Net(product(*case, name)))] == []


@pytest.mark.parametrize("name", SAFE)
def test_credit_passes_what_has_no_synapses(name):
    assert change_of(Net(SAFE["gain"], SAFE[name], SAFE["layer"])).any()


def test_a_drawn_model_is_refused_or_its_change_does_not_depend_on_the_weights_above():
    draw, accepted = random.Random(0), 0
    for seed in range(150):
        steps = draw.choices(list(SAFE.values()), k=draw.randint(1, 4))
        if crosses := draw.random() < 0.5:
            names = (draw.choice(list(each)) for each in (MATRICES, DISGUISES, PRODUCTS))
            steps.insert(draw.randint(0, len(steps)), product(*names))
        networks = [torch.manual_seed(seed) and Net(*steps) for _ in range(2)]
        if crosses:  # scrambling cannot reach a copy of the weights that the pass has made
            assert is_refused(networks[0]), seed
            continue
        change = change_of(networks[0])
        assert torch.equal(change, change_of(networks[1], scramble=True)), seed
        accepted += bool(change.any())
    assert accepted > 60


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda m, h, x: h @ m.buffer, r"the buffer of Net \(module '0'\).*register_feedback"),
        (lambda m, h, x: h @ m.matrix, r"the matrix of Net .*register_conversion"),
        (lambda m, h, x: OUTSIDE(h), "neither in the network nor an input"),
        (lambda m, h, x: h @ torch.randn(WIDTH, WIDTH).double(), "makes up"),
        (lambda m, h, x: h @ (m.matrix + h[:WIDTH]), "the matrix of Net"),
        (lambda m, h, x: h * m.matrix[0, 1], "the matrix of Net"),
        (lambda m, h, x: h + F.linear(x, m.top.weight), r"'0.top'\) but never calls"),
    ],
)
def test_a_refusal_names_the_weights_and_the_cure(step, words):
    with pytest.raises(TypeError, match=words):
        change_of(Net(step))


def test_a_product_that_torchscript_hides_is_refused():
    with warnings.catch_warnings(action="ignore"):  # TorchScript is deprecated
        hidden = torch.jit.trace(torch.matmul, (torch.eye(2), torch.eye(2)))
    assert is_refused(Net(lambda m, h, x: hidden(h, m.matrix)))


def test_a_module_with_a_registered_function_may_have_a_fixed_matrix():
    class Blur(nn.Module):
        def forward(self, h):
            return h @ torch.full((WIDTH, WIDTH), 0.25).to(h)

    th.register_feedback(Blur)(lambda module, x, y, credit: module.forward(credit))
    network = Net(lambda m, h, x: m.blur(h))
    network.blur = Blur()
    assert change_of(network).any()


def test_a_cache_of_keys_is_an_activity_if_it_is_empty_or_comes_as_an_argument():
    class Cached(Net):
        def forward(self, x, cache):
            keys = torch.cat([torch.tensor([]), *cache.layers[0].keys, h := self.low(x)])
            cache.layers[0].keys.append(h)
            return (h @ keys.T).softmax(-1) @ keys

    model, cache = th.Feedback(Cached()), SimpleNamespace(layers=[SimpleNamespace(keys=[])])
    for x in torch.randn(2, 3, WIDTH):
        before = model[0].low.weight.clone()
        model.set_credit(torch.randn_like(model(x, cache)))
        th.modulate(model, 1)
        assert not torch.equal(model[0].low.weight, before)


def test_a_weight_that_is_passed_as_an_argument_is_a_weight():
    class Given(Net):
        def forward(self, x, matrix):
            return self.low(x) @ matrix

    model, x = th.Feedback(Given()), torch.randn(3, WIDTH).double()
    model(x, x.T)
    with pytest.raises(TypeError, match="forward weights"):
        model(x, OUTSIDE.weight)
