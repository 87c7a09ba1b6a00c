"""A run with transforms or a neuron model opens from its checkpoint alone."""

import yaml

import torch_hebb as th
from torch_hebb.cli import main


def part(name, **arguments):
    return {"class_path": f"torch_hebb.{name}", "init_args": arguments}


def test_a_checkpoint_rebuilds_a_chain_of_transforms_and_spiking_neurons(tmp_path):
    transforms = [part("rules.Normalize"), part("rules.SoftBounds", lowest=-3, highest=3)]
    rule = part("rules.Chain", rule=part("rules.ThreeFactor"), transforms=transforms)
    network = {
        "rnn": part("DilutedRNN", input_size=2, hidden_size=8, neurons=part("neurons.LIF")),
        "last": part("LastStep"),
        "out": part(
            "DilutedLinear", in_features=8, out_features=2, activation=part("Choice"), hebbian=rule
        ),
    }
    config = {
        "seed_everything": 0,
        "model": part("lightning.TaskLearner", network=network),
        "data": part("lightning.TaskTrials", task=part("data.tasks.MatchToSample"), batch_size=4),
        "trainer": {"max_steps": 2, "limit_val_batches": 1, "limit_test_batches": 1},
    }
    (path := tmp_path / "own.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    assert main(["train", f"--config={path}", f"--out={tmp_path / 'run'}"]) == 0
    assert main(["train", "--resume", f"--out={tmp_path / 'run'}", "--trainer.max_steps=3"]) == 0

    loaded = th.load_network(tmp_path / "run" / "last.ckpt")
    assert isinstance(loaded.rnn.neurons, th.neurons.LIF)
    assert loaded.out.hebbian.transforms[-1] == th.rules.SoftBounds(-3, 3)
