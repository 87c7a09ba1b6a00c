"""Compiled elementwise code against torch."""

import math

import pytest
import torch
from torch.nn import functional as F

from torch_hebb.loop.functions import FUNCTIONS
from torch_hebb.loop.program import Program

UNARY = "neg reciprocal square rsqrt abs sign round exp expm1 log1p tanh sigmoid relu sqrt log sin"
UNARY += " cos floor ceil trunc"
BINARY = "add sub mul div rsub maximum minimum gt ge lt le eq ne logical_and logical_or logical_xor"


def in_place(x, y):
    z = x.clone()
    z[0].mul_(2).clamp_(max=3)
    z += y
    return torch.gt(z, 0.5, out=torch.empty_like(z)) + x


CASES = [
    *(lambda x, y, name=name: getattr(torch, name)(x) for name in UNARY.split()),
    *(lambda x, y, name=name: getattr(torch, name)(x, y) for name in BINARY.split()),
    *(
        lambda x, y, f=f: f(x)
        for f in (F.silu, F.softplus, F.leaky_relu, F.elu, F.hardtanh, F.relu)
    ),
    lambda x, y: x**2 - y**3 + x.abs() ** 0.5 + y.abs() ** 1.5,
    lambda x, y: 2 ** x.clamp(-9, 9),
    lambda x, y: 1 - 3 / x + y / 7,
    lambda x, y: torch.add(x, y, alpha=0.3),
    lambda x, y: torch.lerp(x.tanh(), y.tanh(), 0.3),
    lambda x, y: torch.where((x > 0) & ~(y > 1), 2, y).masked_fill(x < -1, 0.5),
    lambda x, y: x.where(torch.arange(x.shape[1]) % 2 == 0, y),
    lambda x, y: ((x > 0) + (y > 0)) * 1.5 + (x > 0).float() + ((x > 0) * (y > 0)).int(),
    lambda x, y: x.clamp(min=-1).clip(max=2.5).clamp_min(-0.5),
    lambda x, y: x.addcmul(x.tanh(), y.tanh(), value=2).mean(0, keepdim=True),
    in_place,
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_function_gives_what_torch_does(dtype):
    special = [
        0,
        1,
        -1,
        0.5,
        1e-9,
        -1e-9,
        30,
        -30,
        80,
        -80,
        1000,
        -1000,
        math.inf,
        -math.inf,
        math.nan,
    ]
    x = torch.cat([torch.tensor(special), 3 * torch.randn(100)]).to(dtype)[None]
    y = x.roll(1).where(torch.rand(x.shape) < 0.8, x)
    program = Program(dtype)
    symbols = [program.symbol(program.buffer(each), x.shape) for each in (x, y)]
    results = [program.buffer(x.shape[1]) for _ in CASES]
    program.assign(
        None, lambda: [(k, case(*symbols)) for k, case in zip(results, CASES, strict=True)]
    )
    program.run(0, 1)
    tolerance = 16 * torch.finfo(dtype).eps
    for place, (found, case) in enumerate(zip(results, CASES, strict=True)):
        expected, absolute = case(x, y)[0].to(dtype), 1e-30 if place < 20 else tolerance
        torch.testing.assert_close(
            found,
            expected,
            rtol=tolerance,
            atol=absolute,
            equal_nan=True,
            msg=f"{place}: {{}}".format,
        )


def test_every_name_is_one_of_torch():
    homes = torch, torch.Tensor, F
    assert [
        k for k in FUNCTIONS if not any(hasattr(h, k) or hasattr(h, f"__{k}__") for h in homes)
    ] == []
