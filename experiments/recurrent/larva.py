"""The larval fly's brain learns non-match to sample from one bit of reward a trial.

python -m experiments.recurrent.larva EDGES NEURONS

The stimuli reach only the sensory neurons, through fixed synapses, and the choice reads only those
that descend to the nerve cord. The files give no transmitters, so the signs are assumed: the local
neurons and a random quarter of the others inhibit. A network may be given a rate of its own, as in
``frozen=0.3``.
"""

import argparse
import time
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor, nn

import torch_hebb as th
from experiments.recurrent._networks import reward_step
from torch_hebb.data import Connectome, read_connectome, tasks

TASK, BATCH_SIZE, TEST_TRIALS = tasks.MatchToSample(dt=0.05), 16, 200
RATES = {"connectome": 0.02, "shuffled": 0.02, "frozen": 0.3}


def shuffled(weights: Tensor) -> Tensor:
    """Return a wiring in which each synapse keeps its source and gets the target of another."""
    edges = weights.to_sparse_coo().coalesce()
    post, pre = edges.indices()
    indices = torch.stack([post[torch.randperm(len(post))], pre])
    return torch.sparse_coo_tensor(indices, edges.values(), edges.shape, check_invariants=True)


def build(brain: Connectome, types: str, kind: str, rate: float) -> th.Feedback:
    senses, motors, local = (
        brain.select(**{types: each}) for each in ("sensories", "dVNCs", "LNs")
    )
    excitatory = ~local & (torch.rand(len(brain)) > 0.25)
    counts = shuffled(brain.weights) if kind == "shuffled" else brain.weights.to_sparse_coo()
    counts = counts.coalesce()
    post, pre = counts.indices()
    weights = counts.values().sqrt() * (2 * excitatory[pre] - 1)
    wiring = th.functional.from_edges(len(brain), pre=pre, post=post, weights=weights)
    rnn = th.DilutedRNN(
        TASK.input_size,
        len(brain),
        dt=TASK.dt,
        mask=wiring.bool(),
        input_mask=senses[:, None].repeat(1, TASK.input_size),
        plastic=kind != "frozen",
        input_plastic=False,
        excitatory=excitatory,
        sparse=True,
    )
    rnn.recurrent.set_weights(wiring)
    rnn.recurrent.set_spectral_radius(1.5)
    choice = th.DilutedLinear(len(brain), 2, mask=motors.repeat(2, 1), activation=th.Choice())
    rule = th.rules.NormalizedThreeFactor(rate, saturation=8)
    return th.Feedback(nn.Sequential(rnn, th.LastStep(), choice), rule=rule)


def run(brain: Connectome, types: str, name: str, seed: int, count: int) -> float:
    """Return the accuracy on new trials after at most ``count`` rewarded ones."""
    kind, _, rate = name.partition("=")
    torch.manual_seed(seed)
    model = build(brain, types, kind, float(rate or RATES[kind]))
    for trials in islice(TASK.batches(BATCH_SIZE, seed=seed, start=1), count // BATCH_SIZE):
        reward_step(model, trials)
    test = TASK.sample(TEST_TRIALS, seed=seed)
    choices = model.eval()(test.inputs, lengths=test.lengths).argmax(1)
    return 100 * (choices == test.labels).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edges", type=Path, help="presynaptic id, postsynaptic id and synapses")
    parser.add_argument("neurons", type=Path, help="ids, with a column simple_group or type")
    parser.add_argument("--networks", nargs="+", default=list(RATES), help=", ".join(RATES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[30, 31, 32, 33, 34])
    parser.add_argument("--trials", type=int, default=1000)
    args = parser.parse_args()
    if unknown := [name for name in args.networks if name.partition("=")[0] not in RATES]:
        parser.error(f"the networks are {', '.join(RATES)}, got {', '.join(unknown)}")
    torch.set_num_threads(1)
    brain = read_connectome(args.edges, args.neurons, pre=1, post=2, weight=3)
    types = "simple_group" if "simple_group" in brain.annotations else "type"
    print("| Network | Mean | Each seed | Processor seconds a seed |\n|---|---|---|---|")
    for name in args.networks:
        start = time.process_time()
        scores = [run(brain, types, name, seed, args.trials) for seed in args.seeds]
        each, seconds = ", ".join(f"{s:.1f}" for s in scores), time.process_time() - start
        mean = sum(scores) / len(scores)
        print(f"| {name} | {mean:.1f} | {each} | {seconds / len(scores):.0f} |", flush=True)


if __name__ == "__main__":
    main()
