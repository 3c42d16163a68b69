"""Two gloo processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

import torchfspa as fspa

HOLDERS = ("blocks", "layer")


def model_and_data():
    torch.manual_seed(0)
    net = fspa.MonotoneNetwork(5, hidden=8, modulus=0.2, context_size=3).double()
    layer = fspa.FSPALayer(net, fspa.Ball(), oracle=fspa.CandidateOracle(), nearest=False, tol=1e-6)
    context = torch.randn(4, 3).double()
    return layer, torch.cat([0.1 * context[:2], 500 * context[2:]])


def sparse_model(holder):
    """A learned operator, with sparse matrices in its blocks or in the layer itself."""
    net, rows = model_and_data()[0].operator, torch.eye(5).double()
    if holder == "layer":
        return fspa.FSPALayer(net, fspa.Ball(), equality=(rows[:1].to_sparse(), [0.1]))
    operator = fspa.Sum(net, fspa.Affine(rows.to_sparse()), context_for=[0])
    return fspa.FSPALayer(operator, fspa.Polyhedron(rows[:2].to_sparse(), 0.1))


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


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    directory = tmp_path_factory.mktemp("ranks")
    torchrun(__file__, directory)
    return directory


def test_two_processes_give_the_gradients_of_one(outputs):
    (first, fewer), (second, more) = (torch.load(outputs / f"{rank}.pt") for rank in (0, 1))
    assert fewer != more
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, gradients(*model_and_data()), rtol=0, atol=1e-6)


@pytest.mark.parametrize("holder", HOLDERS)
def test_sparse_matrices_give_the_gradients_of_one_process(outputs, holder):
    expected = gradients(sparse_model(holder), model_and_data()[1])
    torch.testing.assert_close(torch.load(outputs / f"{holder}.pt"), expected, rtol=0, atol=1e-6)


def test_each_rank_logs_to_its_own_run(outputs):
    for run, calls in ((outputs / "logs", 1), (outputs / "logs" / "rank1", 2)):
        events = EventAccumulator(str(run)).Reload().Scalars("fspa_calls/seconds")
        assert [event.step for event in events] == list(range(calls))


def test_the_distributed_example(tmp_path):
    text = torchrun(
        Path(__file__).parents[1] / "examples" / "distributed.py", "--short", "--out", tmp_path
    )
    assert "on 2 processes, held out" in text and "worst violation 0," in text


def run_one_rank(directory):
    distributed.init_process_group("gloo")
    rank, (layer, data) = distributed.get_rank(), model_and_data()
    shard = data.chunk(2)[rank]
    found = gradients(DistributedDataParallel(layer), shard)
    torch.save((found, sum(layer.last_result.steps.values())), directory / f"{rank}.pt")
    for holder in HOLDERS:
        found = gradients(DistributedDataParallel(sparse_model(holder)), shard)
        if rank == 0:
            torch.save(found, directory / f"{holder}.pt")
    with fspa.TensorBoardLogger(directory / "logs") as logger:
        for _ in range(rank + 1):
            fspa.solve(lambda x: x - 1, None, torch.zeros(2), callbacks=[logger])
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    run_one_rank(Path(sys.argv[1]))
