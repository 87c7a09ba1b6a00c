import itertools

import pytest
import torch

import torch_hebb as th
from torch_hebb.rules import ABCD, SignTable, Storkey

PRE, POST = [1, 0, 1], [0, 1]


def change(rule, activation):
    layer = th.DilutedLinear(3, 2, hebbian=rule, activation=activation, active_inputs=1).double()
    layer.weight.zero_()
    layer.impose(*(layer.coding.encode(torch.tensor(x).double()) for x in (PRE, POST)))
    layer.hebbian_update()
    return layer.weight.tolist()


@pytest.mark.parametrize("activation", [th.Step(), th.Sign()])
@pytest.mark.parametrize(
    ("rule", "equation"),
    [
        (SignTable.hebbian(0.5), lambda i, j: 0.5 * (2 * i - 1) * j),
        (SignTable.anti_hebbian(), lambda i, j: -(2 * i - 1) * j),
        (SignTable.gardner(), lambda i, j: i * (2 * j - 1)),
        (SignTable.symmetric(), lambda i, j: (2 * i - 1) * (2 * j - 1)),
        (ABCD.hebb(), lambda i, j: i * j),
        (ABCD.hopfield(), lambda i, j: (2 * i - 1) * (2 * j - 1)),
        (ABCD.amit_gutfreund_sompolinsky(0.5), lambda i, j: (2 * i - 1.5) * (2 * j - 1.5)),
        (ABCD(1, 2, 4, 8), lambda i, j: 1 + 2 * (s := 2 * i - 1) + (4 + 8 * s) * (2 * j - 1)),
    ],
)
def test_a_named_rule_is_its_equation(rule, equation, activation):
    assert change(rule, activation) == [[equation(i, j) for j in PRE] for i in POST]


def test_every_sign_table_follows_its_signs():
    for rule in SignTable.all():
        assert change(rule, th.Step()) == [[rule.signs[2 * i + j] for j in PRE] for i in POST]


def test_table_2_1_rejects_78_rules_and_the_empty_one():
    rules = SignTable.all()
    reasons = [reason for rule in rules for reason in rule.rejections]
    assert len(set(rules)) == 81
    assert {r for r in rules if not r.rejections} == {SignTable.hebbian(), SignTable.anti_hebbian()}
    assert [reasons.count(reason) for reason in sorted(set(reasons))] == [72, 1, 30]


@pytest.mark.parametrize(
    ("rule", "stores"),
    [
        (SignTable.hebbian(), True),
        (SignTable.symmetric(), True),
        (SignTable.anti_hebbian(), False),
        (SignTable.gardner(), False),
    ],
)
def test_only_the_hebbian_and_the_symmetric_rule_can_store(rule, stores):
    memory, pattern = th.DilutedRecurrent(5, hebbian=rule), torch.tensor([1, 0, 1, 1, 0])
    memory.store(pattern)
    assert bool((memory.stability(pattern) > 0).all()) == stores


def test_storkey_equals_its_sums_written_out():
    n = 7
    mask = th.functional.symmetric_mask(n, 0.3).to_dense()
    memory = th.DilutedRecurrent(
        n, mask=mask, activation=th.Sign(), hebbian=Storkey(), active_inputs=n
    ).double()
    patterns = th.functional.random_patterns(4, n, coding=memory.coding).double()
    memory.store(patterns)

    w = torch.zeros(n, n).double()
    for x in patterns:
        old = w.clone()
        for i, j in itertools.product(range(n), repeat=2):
            others = [k for k in range(n) if k not in (i, j)]
            h_ij, h_ji = old[i, others] @ x[others], old[j, others] @ x[others]
            w[i, j] += mask[i, j] * (x[i] * x[j] - x[i] * h_ji - h_ij * x[j]) / n
    torch.testing.assert_close(memory.weight.data, w, rtol=0, atol=1e-12)


def test_capacity_rises_from_hopfield_to_storkey_to_energy_saving():
    patterns = th.functional.random_patterns(120, 100, coding=th.Coding.BIPOLAR)
    hopfield, storkey, saving = (
        th.storage_capacity(
            th.DilutedRecurrent(100, activation=th.Sign(), hebbian=rule), patterns, cycles=n
        )
        for rule, n in [(ABCD.hopfield(), 1), (Storkey(), 1), (th.rules.EnergySaving(), 50)]
    )
    assert 0.08 < hopfield < 0.2 < storkey < 0.6 < saving


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SignTable((0, 2, 0, 1)), "four values"),
        (lambda: ABCD(constant=float("nan")), "constant must be a finite"),
        (lambda: ABCD.optimal(0.2, -1), "must not be −1"),
        (lambda: change(Storkey(), th.Sign()), "only in a DilutedRecurrent"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
