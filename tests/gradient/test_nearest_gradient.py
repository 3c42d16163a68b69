"""The derivatives of the nearest of many solutions, against those of a weighted projection."""

import pytest
import torch
from planted import f64

import torchfspa as fspa
from torchfspa._solution import stage


def projection(x0, rows, b, weights):
    """Onto rows @ x = b."""
    scaled = rows / weights
    return x0 - torch.linalg.solve(scaled @ rows.T, rows @ x0 - b) @ scaled


def solution_of(field, constraint, x0, weights, **options):
    """An operator returns its vector in the weighted geometry."""
    return fspa.solve(
        lambda x: field(x) / weights, constraint, x0, inner_product=weights, **options
    ).x


def flat(x0, rows, b, weights):
    return solution_of(lambda x: (x @ rows.T - b) @ rows, None, x0, weights)


def nonlinear(x0, rows, b, weights):
    return solution_of(lambda x: (x @ rows.T - b).sinh() @ rows, None, x0, weights)


def with_an_equality(x0, rows, b, weights):
    equality = rows[:1], b[:1]
    return solution_of(
        lambda x: (x @ rows[1:].T - b[1:]) @ rows[1:], None, x0, weights, equality=equality
    )


def on_a_face(x0, rows, b, weights):
    return solution_of(lambda x: -rows.sum(0).expand_as(x), fspa.Polyhedron(rows, b), x0, weights)


@pytest.mark.parametrize("mode", ["reverse-mode", "forward-mode"])
@pytest.mark.parametrize("solution", [flat, nonlinear, with_an_equality, on_a_face])
def test_it_has_the_derivatives_of_the_projection_of_x0(solution, mode):
    inputs = (
        f64([0.4, -0.3, 0.8, 0.1]),
        f64([[1.0, 0.5, -0.2, 0.3], [-0.4, 1.0, 0.6, 0.2]]),
        f64([0.7, -0.5]),
        f64([1.0, 2.0, 0.5, 3.0]),
    )
    expected = torch.autograd.functional.jacobian(projection, inputs)
    if mode == "reverse-mode":
        found = torch.autograd.functional.jacobian(solution, inputs)
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)
    else:
        tangents = tuple(torch.randn_like(part) for part in inputs)
        change = sum(j.flatten(1) @ t.flatten() for j, t in zip(expected, tangents, strict=True))
        found = torch.func.jvp(solution, inputs, tangents)[1]
        torch.testing.assert_close(found, change, rtol=0, atol=1e-5)


def test_a_gradient_that_could_not_be_extrapolated_warns(monkeypatch):
    def without_further_points(problem, nearest, path_to=stage.path_to):
        problem.on_path = lambda pull, start, todo: (start, todo & False)
        return path_to(problem, nearest)

    monkeypatch.setattr(stage, "path_to", without_further_points)
    level = torch.ones((), dtype=torch.float64, requires_grad=True)
    x0 = torch.tensor([3.0, 1.0], dtype=torch.float64)
    x = fspa.solve(lambda x: (x.sum() - level).sinh().expand(2), None, x0).x
    with pytest.warns(fspa.ConvergenceWarning, match="backward"):
        x[0].backward()
