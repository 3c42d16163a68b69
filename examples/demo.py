"""Solve a 900-variable Cournot market and a batch with a neural operator, with traces."""

import time

import torch
from common import arguments

import torchfspa as fspa


def main() -> None:
    out = arguments("demo", __doc__).out
    torch.manual_seed(0)
    market = fspa.problems.cournot()
    net = fspa.MonotoneNetwork(20, modulus=0.1, context_size=5).double().requires_grad_(False)
    context = 2 * torch.randn(16, 5, dtype=torch.float64)
    batch = (
        lambda x: net(x, context),
        [fspa.Ball(1.0), fspa.Box(lower=-0.3)],
        context.new_zeros(16, 20),
    )
    solves = {
        "cournot": ((market.operator, market.constraint, market.x0), {}),
        "neural": (batch, {"diameter": 2.0}),
        "neural_by_candidates": (batch, {"diameter": 2.0, "oracle": fspa.CandidateOracle()}),
    }
    for name, (problem, options) in solves.items():
        with fspa.TensorBoardLogger(out / name) as logger:
            result = fspa.solve(*problem, callbacks=[logger], **options)
        start = time.perf_counter()
        fspa.solve(*problem, **options)
        print(f"{name}: {result}, {time.perf_counter() - start:.2f} s without logging")
    print(f"\nOpen the traces with: .venv/bin/tensorboard --logdir {out}")


if __name__ == "__main__":
    main()
