"""The linear algebra, against optimality conditions and direct solves."""

import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest
import torch
from planted import f64
from scipy.optimize import nnls

from torchfspa._linalg.complementarity import projection_weights
from torchfspa._linalg.gmres import gmres
from torchfspa._linalg.halfspaces import shortest_step


def awkward_normals(kind, n, generator):
    normals = generator.normal(size=(200, 3, n))
    tilt = generator.normal(size=(200, n))
    if kind == "zero":
        normals[:, 1] = 0
    elif kind == "parallel":
        normals[:, 1] = 3 * normals[:, 0]
    elif kind == "opposite":
        normals[:, 2] = -normals[:, 0]
    elif kind == "nearly opposite":
        normals[:, 2] = -normals[:, 0] + 1e-7 * tilt
    elif kind == "coplanar":
        normals[:, 2] = normals[:, 0] - normals[:, 1]
    return normals * 10.0 ** generator.integers(-8, 8, (200, 3, 1))


def distance_from_cone(rays, point):
    """By trying every face: the `nnls` of SciPy 1.12 fails on nearly opposite rays."""
    distances = [np.linalg.norm(point)]
    for count in range(1, len(rays) + 1):
        for face in map(np.array, combinations(rays, count)):
            weights, _, rank, _ = np.linalg.lstsq(face.T, point, rcond=None)
            if rank == count and (weights >= 0).all():
                basis = np.linalg.qr(face.T)[0]  # the weights may be too large to sum accurately
                distances.append(np.linalg.norm(point - basis @ (basis.T @ point)))
    return min(distances)


@pytest.mark.parametrize("n", [1, 2, 3, 20])
@pytest.mark.parametrize(
    "kind", ["general", "zero", "parallel", "opposite", "nearly opposite", "coplanar"]
)
def test_projection_meets_its_optimality_conditions(kind, n):
    generator = np.random.default_rng(n)
    normals = awkward_normals(kind, n, generator)
    lengths = np.linalg.norm(normals, axis=-1)
    inside = generator.normal(size=(200, n, 1))
    room = generator.choice([1e-12, 0.5], (200, 3)) * lengths
    excess = -(normals @ inside)[..., 0] - room
    steps, exists = shortest_step(f64(normals), f64(excess))
    assert exists.all()
    for rows, offsets, size, step in zip(normals, excess, lengths, steps.numpy(), strict=True):
        rows, offsets = rows[size > 0] / size[size > 0, None], offsets[size > 0] / size[size > 0]
        values = rows @ step + offsets
        assert (values <= 1e-13).all()
        active = rows[values > -1e-10]
        assert distance_from_cone(active, -step) < 1e-7


def test_a_thin_wedge_keeps_its_digits():
    normals = f64([[[1, 1e-9], [-1, 1e-9], [0, 0]]])
    step, _ = shortest_step(normals, f64([[1e-9, 1e-9, 0]]))
    torch.testing.assert_close(step, f64([[0, -1]]), rtol=0, atol=1e-6)


def test_an_empty_intersection_is_reported_for_that_instance():
    normals = f64([[[1, 2], [-1, -2], [0, 1]]] * 2)
    _, exists = shortest_step(normals, f64([[1, 1, 0], [1, -2, 0]]))
    assert exists.tolist() == [False, True]


@pytest.mark.parametrize("n", [3, 30])
def test_many_half_spaces_agree_with_scipy(n):
    normals, point = torch.randn(20, 12, n).double(), torch.randn(20, n, 1).double()
    weights = projection_weights(normals @ normals.mT, (normals @ point)[..., 0])
    for rows, target, ours in zip(normals.numpy(), point.numpy(), weights.numpy(), strict=True):
        np.testing.assert_allclose(ours @ rows, nnls(rows.T, target[:, 0])[0] @ rows, atol=1e-8)


def test_gmres_solves_each_instance_and_survives_a_zero_and_a_nan():
    matrix = torch.eye(70).double() + torch.randn(4, 70, 70).double() / 11
    rhs = torch.randn(4, 70).double()
    rhs[0], rhs[1] = 0, torch.nan
    x, _, _ = gmres(lambda v: (matrix @ v[..., None])[..., 0], rhs, f64([1e-11] * 4))
    assert not x[0].any()
    torch.testing.assert_close(x[2:], torch.linalg.solve(matrix, rhs)[2:], rtol=0, atol=1e-9)


@pytest.mark.parametrize("n", [140, 300])
def test_batched_lu_is_right_with_several_threads(n):
    script = (
        "import torch; from torchfspa._linalg.dense import LU; torch.set_num_threads(2);"
        f"A = torch.randn(8, {n}, {n}).double(); x = torch.randn(8, {n}).double();"
        "b = (A @ x[..., None])[..., 0];"
        "assert all((LU(A).solve(b) - x).abs().max() < 1e-6 for _ in range(5))"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
