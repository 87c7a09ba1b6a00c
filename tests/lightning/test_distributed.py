import os
import subprocess
import sys
from pathlib import Path

import torch

from tests.lightning import two_processes

ROOT = Path(__file__).parents[2]


def test_two_processes_equal_one_on_the_joined_batches(tmp_path):
    loopback = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        loopback["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, "-m", two_processes.__name__, tmp_path]
    subprocess.run(command, cwd=ROOT, env=os.environ | loopback, check=True, timeout=240)
    _, alone = two_processes.train(tmp_path, 1, seed=0, epochs=3)
    tutorial = two_processes.tutorial(tmp_path, 1)
    for rank in (0, 1):
        results = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(results["unbroken"], alone, rtol=0, atol=1e-5)
        torch.testing.assert_close(results["resumed"], results["unbroken"], rtol=0, atol=0)
        torch.testing.assert_close(*results["amid"], rtol=0, atol=0)
        torch.testing.assert_close(results["tutorial"], tutorial, rtol=0, atol=1e-5)
        assert "depends on the order of the samples" in results["refusal"]
