"""Two processes that share each batch end where one process does, for every source of signal."""

import os
import subprocess
import sys
from pathlib import Path

import torch
from torch import distributed, nn

import torch_hebb as th

CHAINED = th.rules.chain(th.rules.EnergySaving(), th.rules.SoftBounds(-2, 2)) + th.rules.Oja(0.1)


def learn(rank=0, processes=1):
    torch.manual_seed(0)
    models = nn.ModuleDict(
        {
            "signed": th.DilutedLinear(6, 4, hebbian=th.rules.Oja(0.1), reduction="mean"),
            "traced": th.DilutedLinear(6, 4, dilution=0.3, noise=0.1),
            "chained": th.DilutedLinear(6, 4, dilution=0.3, sparse=True, hebbian=CHAINED),
            "deep": th.Feedback(
                nn.Sequential(
                    th.DilutedLinear(6, 8, dilution=0.3, activation=nn.Tanh(), sparse=True),
                    th.DilutedLinear(8, 3, dilution=0.3, activation=th.Choice()),
                )
            ),
            **{
                name: scheme(
                    nn.Sequential(
                        th.DilutedLinear(6, 8, activation=nn.Tanh()),
                        th.DilutedLinear(8, 3, activation=th.Choice()),
                    )
                )
                for name, scheme in (("direct", th.DirectFeedback), ("heads", th.LocalHeads))
            },
            "converted": th.Feedback(
                nn.Sequential(
                    th.convert(nn.TransformerEncoderLayer(6, 2, 8, 0.0), report=False), th.Choice()
                )
            ),
        }
    ).double()
    optimizers = {name: th.LocalOptimizer(model, lr=0.5) for name, model in models.items()}
    traces = th.EligibilityTraces(models["traced"], per_sample=True)
    for _ in range(3):
        batch = torch.randn(5, 6), torch.randn(5), torch.randint(3, (5,))
        x, signal, labels = (values[rank::processes] for values in batch)
        for name, model in models.items():
            model(x.expand(2, -1, -1) if name == "converted" else x)
        traces.record()
        for name in "deep", "direct", "heads":
            models[name].teach(labels)
        models["converted"].teach(labels.expand(2, -1))
        for name, optimizer in optimizers.items():
            own = signal.expand(2, -1) if name == "converted" else signal
            optimizer.collect(signal=own, traces=traces if name == "traced" else None)
            optimizer.step()
        models["deep"](x)
        models["deep"].replay(labels)
        optimizers["deep"].collect(10 * signal)
        optimizers["deep"].step()
    return models.state_dict()


def keep_apart_and_together(rank):
    """Traces stay each process's own under DDP, and unequal work leaves the wiring the same."""
    torch.manual_seed(0)
    hidden = th.DilutedLinear(6, 9, dilution=0.5, activation=nn.ReLU())
    model = th.Perturbation(nn.Sequential(hidden, th.DilutedLinear(9, 2, activation=th.Choice())))
    optimizer = th.LocalOptimizer(model)
    for x in torch.randn(1 + rank, 4, 6):
        optimizer.collect(model(x)[:, 0])
    optimizer.step()
    th.rewire(model, 0.3, grow="random")
    holder = nn.Linear(1, 1)
    holder.traces = th.EligibilityTraces(hidden)
    holder.traces.hebbian_0.fill_(rank)
    nn.parallel.DistributedDataParallel(holder)(torch.ones(1))
    return hidden.mask, holder.traces.hebbian_0.mean().item()


def test_two_processes_equal_one(tmp_path):
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command = [sys.executable, "-m", "tests.learning.test_processes", tmp_path]
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | loopback}
    workers = [subprocess.Popen([*command, rank], **options) for rank in "01"]
    try:
        assert [worker.wait(240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for rank in "01":
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), learn())
    first, second = (torch.load(tmp_path / f"apart-{rank}.pt") for rank in "01")
    assert torch.equal(first[0], second[0])
    assert (first[1], second[1]) == (0, 1)


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    distributed.init_process_group("gloo", (folder / "store").as_uri(), world_size=2, rank=rank)
    torch.save(learn(rank, 2), folder / f"{rank}.pt")
    torch.save(keep_apart_and_together(rank), folder / f"apart-{rank}.pt")
    distributed.destroy_process_group()
