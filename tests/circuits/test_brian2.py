import json
from pathlib import Path

import pytest
import torch

import torch_hebb as th

REFERENCE = json.loads((Path(__file__).parents[1] / "fixtures" / "brian2.json").read_text("utf-8"))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_plastic_circuit_with_delays_gives_the_spikes_and_weights_of_brian2(path, sparse):
    weights, bias, learnt = (
        torch.tensor(REFERENCE[name], dtype=torch.float64) for name in ("weights", "bias", "learnt")
    )
    excitatory, plastic = (
        torch.arange(20) < 15,
        {"hebbian": th.rules.PairSTDP(0.05), "bounds": (0, 1)},
    )
    projections = []
    for name, sources, delay, options in (
        ("i_e", excitatory, 0.003, plastic),
        ("i_i", ~excitatory, 0.001, {}),
    ):
        layer = th.DilutedLinear(
            20, 20, mask=weights * sources > 0, sparse=sparse, **options
        ).double()
        layer.set_weights(weights * sources)
        projections.append(th.Projection("P", "P", layer, delay=delay, receptor=name, name=name))
    cells = th.Population(20, th.neurons.CurrentLIF(bias=bias))
    circuit = th.Circuit({"P": cells}, projections, dt=0.0005)

    steps, neurons = circuit.run(0.5, record=["P"]).outputs("P").indices().tolist()
    assert len(steps) > 400
    assert (steps, neurons) == (REFERENCE["steps"], REFERENCE["neurons"])
    found = circuit.projections.i_e.layer.weight_matrix().to_dense()[weights * excitatory > 0]
    torch.testing.assert_close(found, learnt, rtol=0, atol=1e-12)
    assert {0, 1} < set(found.tolist())
