"""Sparse Jacobians from the autograd graph, against autograd's dense ones."""

import pytest
import torch
from torch.nn import functional

from torchfspa._problem.graph import read_graph
from torchfspa._problem.sparsity import sparse_jacobian

N, RANDOM = 144, torch.Generator().manual_seed(0)
BAND = torch.randn(N, N, generator=RANDOM).double().triu(-1).tril(1)
LOW = torch.randn(2, N, generator=RANDOM).double()


def written_in_place(x):
    y = x.clone()
    y[:, 1:] += x[:, :-1] ** 2
    return y


AFFINE = {
    "mostly zeros": lambda x: x @ BAND.T + x.roll(1, -1),
    "sparse product": lambda x: torch.sparse.mm(BAND.to_sparse(), x.T).T,
    "einsum": lambda x: torch.einsum("ij,bj->bi", BAND, x),
    "low rank": lambda x: x + x @ LOW.T @ LOW,
    "running sums": lambda x: x.cumsum(-1).flip(-1).cumsum(-1),
    "pieces": lambda x: torch.cat([-x, x.diff(), x.mean(-1, True), x[:, [3, 3, 0]]], -1),
    "constant": torch.ones_like,
}
CURVED = {
    "convolution": lambda x: (
        functional.conv2d(x.view(-1, 1, 12, 12), LOW[0, :9].view(1, 1, 3, 3), padding=1)
        .flatten(1)
        .tanh()
    ),
    "link totals": lambda x: (x.view(-1, 12, 12).sum(1) ** 4).repeat(1, 12),
    "halves": lambda x: torch.mul(*x.chunk(2, -1)),
    "in place": written_in_place,
    "small softmax": lambda x: x.view(-1, 36, 4).softmax(-1).flatten(1),
}


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("name", AFFINE | CURVED)
def test_against_the_dense_jacobian(name, batch):
    function, x = (AFFINE | CURVED)[name], torch.randn(batch, N).double().requires_grad_()
    output = function(x)
    with torch.no_grad():
        matrix = sparse_jacobian(output, x)
    dense = torch.autograd.functional.jacobian(lambda x: function(x).sum(0), x).transpose(0, 1)
    seed = torch.randn_like(output)
    assert len(matrix.rows) < 12 * N and read_graph(output, x).is_affine == (name in AFFINE)
    torch.testing.assert_close(matrix.dense().expand_as(dense), dense)
    torch.testing.assert_close(matrix.apply(x.detach()), (dense @ x[..., None])[..., 0])
    torch.testing.assert_close(matrix.vjp(seed), (seed[:, None] @ dense)[:, 0])


def test_a_full_matrix_is_not_sparse():
    x = torch.randn(1, N).double().requires_grad_()
    assert sparse_jacobian(x @ torch.randn(N, N).double(), x) is None
