"""Random networks that several experiments and benchmarks share. The step is 0.1 ms."""

from typing import Any

import torch

import torch_hebb as th

DT = 1e-4


def synapses(
    sources: int, targets: int, share: float, weight: float, **options: Any
) -> th.DilutedLinear:
    """Return sparse synapses that exist with the probability ``share``, all of one weight."""
    layer = th.DilutedLinear(sources, targets, dilution=1 - share, sparse=True, **options)
    layer.weight.fill_(weight)
    return layer


def vogels(
    size: int = 10_000, rule: th.rules.Rule | None = None, kind: Any = th.neurons.ConductanceLIF
) -> th.Circuit:
    """Return the network of Vogels et al. (2011), with weights in nS.

    Potentials are in units of 10 mV from a rest of −60 mV, and the leak is 10 nS.
    """
    sizes, share = {"E": size * 4 // 5, "I": size // 5}, 200 / size
    model, rule = kind(refractory=0.005, bias=2.0), rule or th.rules.InhibitorySTDP(0.01, sign=1)
    parts: dict[tuple[str, str], tuple[float, dict[str, Any]]] = {
        ("E", "E"): (0.3, {}),
        ("E", "I"): (0.3, {}),
        ("I", "I"): (3.0, {}),
        ("I", "E"): (0.0, {"hebbian": rule, "bounds": (0, 100)}),
    }
    projections = [
        th.Projection(
            source,
            target,
            synapses(sizes[source], sizes[target], share, weight, **options),
            receptor=f"g_{source.lower()}",
            gain=1 / 10,
        )
        for (source, target), (weight, options) in parts.items()
    ]
    return th.Circuit({k: th.Population(n, model) for k, n in sizes.items()}, projections, dt=DT)


def cuba(size: int = 4000) -> th.Circuit:
    """Return the CUBA benchmark of Brette et al. (2007), in mV from a rest of −49 mV."""
    model = th.neurons.CurrentLIF(threshold=-1.0, reset=-11.0, refractory=0.005)
    excitatory, projections = torch.arange(size) < size * 4 // 5, []
    for receptor, sources, weight in ("i_e", excitatory, 1.62), ("i_i", ~excitatory, 9.0):
        mask = (torch.rand(size, size) < 80 / size) & sources
        layer = th.DilutedLinear(size, size, mask=mask, sparse=True)
        layer.weight.fill_(weight)
        projections.append(th.Projection("P", "P", layer, receptor=receptor, name=receptor))
    circuit = th.Circuit({"P": th.Population(size, model)}, projections, dt=DT)
    circuit.state["P.v"] = -11 + 10 * torch.rand(size)
    return circuit


def fly(size: int = 138_639, in_degree: int = 108) -> th.Circuit:
    """Return a random network with the size and the neurons of Shiu et al.'s fly brain (2024).

    Potentials are in mV from rest. Poisson inputs drive one neuron in 200, as a sense would.
    """
    model = th.neurons.CurrentLIF(threshold=7.0, refractory=0.0022, tau_i=0.005)
    mask = th.functional.fixed_in_degree_mask(size, in_degree)
    brain = th.DilutedLinear(size, size, mask=mask, sparse=True)
    contacts = brain.weight.geometric_(1 / 3.6)
    contacts.mul_(torch.where(torch.rand(size) < 0.6, 0.275, -0.275)[brain.columns])
    senses = size // 200
    driven = th.functional.from_edges(
        (size, senses), pre=torch.arange(senses), post=torch.arange(senses)
    )
    inward = th.DilutedLinear(senses, size, mask=driven, sparse=True)
    inward.weight.fill_(68.75)
    return th.Circuit(
        {"senses": th.PoissonInput(senses, 25.0), "brain": th.Population(size, model)},
        [
            th.Projection("senses", "brain", inward, receptor="v"),
            th.Projection("brain", "brain", brain, delay=0.0018, gain=0.005 / DT),
        ],
        dt=DT,
    )
