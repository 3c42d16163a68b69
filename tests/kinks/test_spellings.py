"""Tracing must find each kink, keep the function's value, and give only valid minorants."""

import pytest
import torch
from torch import linalg, nn
from torch.nn import functional

from torchfspa._kinks.nodes import sites_of
from torchfspa._kinks.trace import Trace

DATA = torch.linspace(-1, 2, 20, dtype=torch.float64).sin().reshape(4, 5)
WEIGHTS = torch.tensor([3.0, 2, 2, 0.5, 0], dtype=torch.float64)
LABELS = torch.tensor([0, 4, 2, 2])


def spectrum(X):
    return linalg.eigvalsh(X[..., :4] + X[..., :4].mT)


def complex_square(X):
    return torch.complex(X[..., :2, :2], X[..., 2:, 2:4])


def stale(X):
    copy = X.clone()
    squares = copy.square()
    copy += 1
    return squares.sum(-1).sqrt()


# Convex functions of a 4 x 5 matrix.
KINKS = {
    "L1Loss": lambda X: nn.L1Loss()(X, DATA),
    "smooth_l1_loss without a bend": lambda X: functional.smooth_l1_loss(X, DATA, beta=0.0),
    "HingeEmbeddingLoss": lambda X: nn.HingeEmbeddingLoss(0.5)(X, DATA.sign()),
    "MarginRankingLoss": lambda X: nn.MarginRankingLoss(0.2)(X[0], X[1], DATA[0].sign()),
    "MultiMarginLoss": lambda X: nn.MultiMarginLoss(weight=WEIGHTS, reduction="none")(X, LABELS),
    "MultiLabelMarginLoss": lambda X: nn.MultiLabelMarginLoss()(
        X, torch.tensor([3, 0, -1, 1, 2]).expand(4, 5)
    ),
    "PairwiseDistance": lambda X: nn.PairwiseDistance(1.0, keepdim=True)(X, DATA),
    "pdist": functional.pdist,
    "cdist": lambda X: torch.cdist(X, DATA[:3], torch.inf),
    "dist": lambda X: X.dist(DATA, 3),
    "max_pool1d": lambda X: functional.max_pool1d(X, 2, ceil_mode=True),
    "MaxPool2d": lambda X: nn.MaxPool2d((2, 3), (1, 2), 1, (2, 1))(X[None]),
    "max_pool3d": lambda X: functional.max_pool3d(X.view(1, 2, 2, 5), 2),
    "AdaptiveMaxPool2d": lambda X: nn.AdaptiveMaxPool2d((None, 3))(X[None]),
    "root of two squares": lambda X: (X[0] ** 2 + 4 * X[1:].square()).sqrt(),
    "root of a mean": lambda X: (X[1:] * X[1:]).mean(0, keepdim=True) ** 0.5,
    "root of Python's sum": lambda X: torch.sqrt(sum(row.pow(2) for row in X) / 3),
    "root of a dot product": lambda X: (X[0] @ X[0]).sqrt(),
    "root of mse_loss": lambda X: functional.mse_loss(X, DATA).sqrt(),
    "std": lambda X: X.std(0, correction=0, keepdim=True) + X.std(),
    "3-norm written out": lambda X: (X.abs() ** 3).sum(-1) ** (1 / 3),
    "1.2-norm": lambda X: X.norm(1.2, 0),
    "complex 4-norm": lambda X: complex_square(X).norm(p=4),
    "complex 2-norm": lambda X: linalg.vector_norm(complex_square(X), dim=0, keepdim=True),
    "nuclear norm": lambda X: torch.norm(X, "nuc"),
    "spectral norm": lambda X: linalg.matrix_norm(X, 2, keepdim=True),
    "column sums": lambda X: linalg.norm(X, 1, dim=(1, 0)),
    "row sums": lambda X: linalg.norm(X, torch.inf),
    "two singular values": lambda X: linalg.svd(X).S[:2].mean(),
    "weighted singular values": lambda X: linalg.svdvals(X) @ WEIGHTS[:4],
    "complex singular values": lambda X: linalg.svdvals(complex_square(X)).max(),
    "Hermitian eigenvalue": lambda X: -linalg.eigvalsh(complex_square(X), "U")[0],
    "largest eigenvalues": lambda X: spectrum(X).flip(-1)[:3].sum(),
    "smallest eigenvalues": lambda X: (1 - 2 * spectrum(X)).topk(2).values.sum(),
    "weighted eigenvalues": lambda X: -(spectrum(X) * WEIGHTS[:4]).sum(),
    "sizes of eigenvalues": lambda X: spectrum(X).abs().topk(2).values.sum(),
    "spectral radius": lambda X: spectrum(X).norm(torch.inf),
    "topk down the columns": lambda X: X.topk(3, 0).values.mean(),
    "sort down the columns": lambda X: X.sort(0).values[-1],
    "sorted weights": lambda X: (X.sort(descending=True).values * WEIGHTS).sum(-1),
    "weights on the smallest": lambda X: -(X.sort().values[:, :3] @ WEIGHTS[:3]),
    "cummax": lambda X: X.cummax(1).values,
    "cummin": lambda X: -torch.cummin(X, dim=0).values,
    "where": lambda X: torch.where(X > 0, X, torch.zeros_like(X)),
    "where, as a minimum": lambda X: -X.where(X < DATA, DATA),
    "pinball": lambda X: torch.where(DATA[0] > X[0], 0.8 * (DATA[0] - X[0]), (X[0] - DATA[0]) / 5),
    "masked_fill": lambda X: X.masked_fill(X < 0.3, 0.3),
    "mask": lambda X: (X >= 1) * (X - 1),
    "own sign": lambda X: X.sign() * X,
    "prelu": lambda X: functional.prelu(X, WEIGHTS / 4),
    "Threshold": lambda X: nn.Threshold(0.2, 0.2)(X),
    "running sums of the largest": lambda X: X.topk(3, 0).values.cumsum(0),
    "running sums of the smallest": lambda X: -spectrum(X).cumsum(-1),
    "clamp in place": lambda X: (X - 1).clamp_(min=0.5) - (X + 1).clip_(max=0) + (2 * X).abs_(),
    "relu in place": lambda X: nn.ReLU(inplace=True)(X - 1),
    "root of a form": lambda X: (X[0] @ (DATA.T @ DATA) @ X[0]).sqrt(),
}
# These have no kink, or none that the sets describe.
OTHERS = {
    "a jump": lambda X: torch.where(X > 1, X, 0),
    "another's sign": lambda X: torch.where(X[0] > 0, X[1], -X[1]),
    "Huber": lambda X: torch.where((size := X.abs()) < 1, X**2 / 2, size - 0.5),
    "a median": lambda X: X.sort().values[:, 2],
    "weights out of order": lambda X: X.sort().values @ WEIGHTS.roll(2),
    "the least singular value": lambda X: linalg.svdvals(X)[-1],
    "a difference of squares": lambda X: (X[0] ** 2 - X[1] ** 2 + 50).sqrt(),
    "a later write": stale,
    "powers of sizes": lambda X: (2 * X.abs()) ** 1.5 + X.relu() ** 3 + X.norm() ** 1.5,
}


def traced(function, x, replace=None):
    with Trace(x, replace) as trace:
        value = function(x.view(4, 5))
    torch.testing.assert_close(value.shape, function(x.view(4, 5)).shape)
    return value, sites_of(trace, value)


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_is_found(name):
    x, function = torch.randn(20, dtype=torch.float64), KINKS[name]
    expected = function(x.view(4, 5))
    value, sites = traced(function, x)
    torch.testing.assert_close(value, expected, rtol=0, atol=1e-12)
    assert sites

    def selecting(element):
        return lambda site, kind, z: (
            (kind.project(element(z)) * z).sum(-1) if site in sites else None
        )

    steep = traced(function, x, selecting(lambda z: 1e9 * z))[0]
    torch.testing.assert_close(steep, expected, rtol=0, atol=1e-6)
    assert (traced(function, x, selecting(torch.randn_like))[0] <= expected + 1e-12).all()


@pytest.mark.parametrize("name", OTHERS)
def test_no_kink_is_made_up(name):
    x = torch.randn(20, dtype=torch.float64)
    value, sites = traced(OTHERS[name], x)
    torch.testing.assert_close(value, OTHERS[name](x.view(4, 5)), rtol=0, atol=1e-12)
    assert not sites
