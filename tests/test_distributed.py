"""Two gloo processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

import torchfspa as fspa


def model_and_data():
    torch.manual_seed(0)
    net = fspa.MonotoneNetwork(5, hidden=8, modulus=0.2, context_size=3).double()
    layer = fspa.FSPALayer(net, fspa.Ball(), oracle=fspa.CandidateOracle(), nearest=False, tol=1e-6)
    context = torch.randn(4, 3).double()
    return layer, torch.cat([0.1 * context[:2], 5 * context[2:]])


def gradients(model, context):
    model(torch.zeros(len(context), 5).double(), context).sin().mean().backward()
    return [parameter.grad for parameter in model.parameters()]


def torchrun(script, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2"]
    command = [*launcher, "--master_addr=127.0.0.1", f"--master_port={port}", script, *arguments]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        command, env=os.environ | loopback, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_two_processes_give_the_gradients_of_one(tmp_path):
    torchrun(__file__, tmp_path)
    (first, fewer), (second, more) = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert fewer != more
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, gradients(*model_and_data()), rtol=0, atol=1e-6)


def test_the_distributed_example(tmp_path):
    text = torchrun(
        Path(__file__).parents[1] / "examples" / "distributed.py", "--short", "--out", tmp_path
    )
    assert "on 2 processes, held out" in text and "worst violation 0," in text


if __name__ == "__main__":
    distributed.init_process_group("gloo")
    rank, (layer, data) = distributed.get_rank(), model_and_data()
    found = gradients(DistributedDataParallel(layer), data.chunk(2)[rank])
    torch.save((found, int(layer.last_result.iterations.max())), Path(sys.argv[1]) / f"{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()
