"""Two nodes that are active but unrelated, under each law."""

import torch

import torch_hebb as th
from experiments import Claim, Result, mean_and_error, new_figure
from experiments.kosko.pairs import Law, run_pairs


def spurious(runs: int, steps: int, dt: float, rate: float, seed: int) -> Result:
    """Each node sees 1 plus noise of its own. For contrast, a pair sees the same noise."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(runs, steps, 2, generator=generator, dtype=torch.float64)
    noise[:, 0] = 0
    differential = th.rules.DifferentialHebbian(rate / dt)
    cases: dict[str, tuple[Law, torch.Tensor]] = {
        "Hebbian, unrelated": (th.rules.PlainHebbian(rate * dt), noise),
        "differential, unrelated": (differential, noise),
        "differential, related": (differential, noise[..., :1].expand_as(noise)),
    }
    figure, axes = new_figure()
    final = {}
    for name, (rule, seen) in cases.items():
        edges = run_pairs(rule, 1 + seen, dt)[1]
        times, mean, spread = dt * torch.arange(steps), edges.mean(0), edges.std(0)
        axes.plot(times, mean, label=name)
        axes.fill_between(times, mean - spread, mean + spread, alpha=0.25)
        final[name] = mean_and_error(edges[:, -1])
    axes.set(xlabel="time", ylabel="edge, mean and deviation")
    axes.legend()

    texts = (
        "Any two active nodes grow a Hebbian edge.",
        "They grow no differential edge if they are unrelated.",
        "They do if they vary together.",
    )
    claims = [
        Claim(text, f"{mean:.4f} ± {error:.4f}", (abs(mean) > 3 * error) == grows)
        for text, (mean, error), grows in zip(
            texts, final.values(), (True, False, True), strict=True
        )
    ]
    return Result(figure, final, claims)
