"""Figures 1 and 2: the critical capacity against the asymmetry of the rule."""

import bisect
from collections.abc import Sequence

import torch

import torch_hebb as th
from experiments import Claim, Result, new_figure

LEAST_OVERLAP, MOST_CYCLES = 0.95, 0.05
"""The paper's two conditions for retrieval."""


def predicted(biases: Sequence[float], points: int, seed: int) -> Result:
    """Figure 1, from the signal-to-noise analysis. Nothing in it is random."""
    asymmetries = [-5 + 10 * k / points for k in range(points + 1)]
    curves = {bias: [_predict(bias, gamma) for gamma in asymmetries] for bias in biases}

    figure, axes = new_figure(2, -(-len(biases) // 2), sharex=True, squeeze=False)
    figure.set_size_inches(8.4, 2.6 * len(axes))
    for panel, (bias, curve) in zip(axes.flat, curves.items(), strict=False):
        panel.plot(asymmetries, curve)
        panel.set(title=f"a = {bias:g}", ylim=(0, 1.1 * min(max(curve), 10)))
    figure.supxlabel("asymmetry γ")
    figure.supylabel("critical capacity α_c")

    best = {bias: asymmetries[curve.index(max(curve))] for bias, curve in curves.items()}
    near_pole = max(_predict(bias, -1 + 1e-4) for bias in biases)
    claims = [
        Claim(
            "The symmetric rule is the best at every bias",
            ", ".join(f"α_c = {_predict(a, best[a]):.3g} at γ = {best[a]:g}" for a in biases),
            all(gamma == 1 for gamma in best.values()),
        ),
        Claim(
            "α_c vanishes at γ = −1", f"at most {near_pole:.0e} at γ = −0.9999", near_pole < 1e-3
        ),
        Claim(
            "In the sparse limit, α_c diverges at γ = 1 and is not robust to asymmetry",
            ", ".join(f"{_predict(1, gamma):.1f} at γ = {gamma}" for gamma in (1, 0.5, 0)),
            _predict(1, 1) == float("inf") and _predict(1, 0) < 1,
        ),
        Claim(
            "Without bias, α_c = 1 at any γ",
            f"{_predict(0, -3)} at γ = −3, {_predict(0, 3)} at γ = 3",
            _predict(0, -3) == _predict(0, 3) == 1,
        ),
    ]
    return Result(figure, {"asymmetries": asymmetries, "capacity": curves}, claims)


def _predict(bias: float, asymmetry: float) -> float:
    if asymmetry == -1:
        return 0.0
    return th.theory.critical_capacity(th.rules.ABCD.optimal(bias, asymmetry), bias)


def simulated(
    neurons: int,
    bias: float,
    gains: Sequence[float],
    asymmetries: Sequence[float],
    other_biases: Sequence[float],
    realisations: int,
    seed: int,
) -> Result:
    """Figure 2, and the symmetric rule at the first gain for ``other_biases``."""
    torch.manual_seed(seed)
    curves = {
        gain: {gamma: _simulate(neurons, bias, gamma, gain, realisations) for gamma in asymmetries}
        for gain in gains
    }
    others = {a: _simulate(neurons, a, 1, gains[0], realisations) for a in other_biases}

    figure, axes = new_figure()
    for (gain, curve), marker in zip(curves.items(), "s^ov", strict=False):
        axes.plot(list(curve), list(curve.values()), marker=marker, label=f"g = {gain:g}")
    axes.set(xlabel="asymmetry γ", ylabel="critical capacity α_c", ylim=(0, None))
    axes.legend()

    steep, shallow = curves[max(gains)], curves[min(gains)]
    nearest = min(asymmetries, key=lambda gamma: abs(gamma + 1))
    claims = [
        Claim(
            "At high gain and γ ≥ 1, α_c is close to Hopfield's 0.14",
            _listed(steep, "γ"),
            all(abs(alpha - 0.14) < 0.03 for gamma, alpha in steep.items() if gamma >= 1),
        ),
        Claim(
            "A lower gain lowers α_c",
            _listed(shallow, "γ"),
            all(shallow[gamma] <= steep[gamma] for gamma in asymmetries),
        ),
        Claim(
            "α_c vanishes toward γ = −1",
            f"{steep[nearest]:.3f} at γ = {nearest:g}",
            steep[nearest] < 0.03,
        ),
        Claim(
            "The symmetric rule's α_c grows with the bias",
            _listed(others, "a"),
            list(others.values()) == sorted(others.values()),
        ),
    ]
    return Result(figure, {"capacity": curves, "symmetric_by_bias": others}, claims)


def _simulate(neurons: int, bias: float, asymmetry: float, gain: float, realisations: int) -> float:
    """Return the highest load that meets both conditions, by bisection on the pattern count."""
    rule = th.rules.ABCD.optimal(bias, asymmetry)
    memory = th.DilutedRecurrent(
        neurons,
        activation=th.Tanh(gain),
        hebbian=rule,
        active_inputs=neurons,
        offset=bias,
        threshold=th.theory.optimal_threshold(rule, bias),
    )

    def fails(count: int) -> bool:
        overlaps, cues = [], -(-count // 2)
        restless = 0
        for _ in range(realisations):
            patterns = th.functional.random_patterns(
                count, neurons, activity=(1 + bias) / 2, coding=memory.coding
            )
            memory.reset_parameters()
            memory.store(patterns)
            recall = memory.settle(patterns[:cues], steps=200, tolerance=1e-4)
            fixed = recall.ending == th.Ending.FIXED_POINT
            overlap = th.functional.overlap(recall.states, patterns[:cues], coding=memory.coding)
            overlaps.append(overlap[fixed])
            restless += int((~fixed).sum())
            if restless >= MOST_CYCLES * cues * realisations:
                return True
        return bool(torch.cat(overlaps).mean() <= LEAST_OVERLAP)

    # The analysis overestimates the capacity several times, so it bounds the search.
    most = max(int(min(0.3 * _predict(bias, asymmetry) + 0.03, 1) * neurons), 1)
    return bisect.bisect_left(range(1, most + 1), True, key=fails) / neurons


def _listed(capacities: dict[float, float], symbol: str) -> str:
    return f"by {symbol}: " + ", ".join(
        f"{key:g}: {alpha:.3f}" for key, alpha in capacities.items()
    )
