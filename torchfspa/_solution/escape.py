"""Evidence that there is no solution: a feasible ray along which the operator keeps pushing.

By Minty's lemma every solution z has <T(y), z - y> <= 0 at every feasible y. So if T still pushes
outward at a point very far along the ray, every solution lies at least as far out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._linalg.probing import nearby
from .._linalg.vectors import choose, dot, finite_or, first_positive, largest, norm, ratio
from .._methods.engine import Engine
from .._methods.smooth import SmoothSolver
from .._problem.problem import Problem
from .tikhonov import falling, pull_scale

EXACT = 1e-9  # of its terms, by which an equation of a certificate may be missed
_WEAKEST_PULL = 1e-8
_BEYOND = 1e6  # the ray is followed this many times farther than the weakest pull would reach
_TURNS = 4


@dataclass
class Ray:
    direction: Tensor
    escapes: Tensor
    falls: Tensor  # T pushes harder out there than at the start, so it is not monotone
    is_head_on: Tensor  # the push is a fair share of all of T out there


def follow_ray(problem: Problem, base: Tensor, move: Tensor, slack: float = EXACT) -> Ray:
    """From `base` in the direction of `move`. A row may be missed by the share `slack`."""
    start, clip = problem.start.to(base.dtype), problem.structure.bounds.clip
    size = torch.maximum(norm(start), problem.start_force).clamp(min=1)[:, None]
    distance = size * _BEYOND / max(_WEAKEST_PULL, problem.precision.singular)
    distance = distance.maximum(_BEYOND * norm(finite_or(base))[:, None])
    # What has hardly moved is not running away.
    direction = _unit(move * (move.abs() > slack * largest(move.abs())[:, None]))
    far = clip(finite_or(base) + distance * direction)
    value = problem.operator(far)
    for _ in range(0 if problem.structure.rows else _TURNS):
        # With bounds alone, steps of the operator itself can turn the ray to where it escapes.
        turned = clip(start + distance * _unit(_unit(far - start) - _unit(value) / 2))
        far = choose(_pushes(problem, value, far - start), far, turned)
        value = problem.operator(far)

    def rows(y: Tensor) -> Tensor:
        excess = problem.equality(y) if problem.equality else y[:, :0]
        return torch.cat([problem.pieces(y), excess, -excess], -1)

    excess, outward = rows(far), far - start
    around = [nearby(far, slack * far, draw) for draw in range(3)]
    is_feasible = (excess <= sum((rows(y) - excess).abs() for y in around)).all(-1)
    is_far = norm(outward) > distance[:, 0] / _BEYOND
    escapes = is_feasible & is_far & _pushes(problem, value, outward)
    falls = dot(value, outward) < -2 * norm(problem.operator(start)) * norm(outward)
    return Ray(_unit(outward), escapes, escapes & falls, dot(_unit(value), _unit(outward)) < -1e-3)


def _unit(vector: Tensor) -> Tensor:
    vector = finite_or(ratio(vector, largest(vector.abs())[:, None]))
    return ratio(vector, norm(vector)[:, None])


def _pushes(problem: Problem, value: Tensor, outward: Tensor) -> Tensor:
    return dot(value, outward) < -(problem.eps**0.5) * dot(value.abs(), outward.abs())


def rays_of_tikhonov_path(
    problem: Problem, engine: Engine, todo: Tensor, is_thorough: bool
) -> Iterator[Ray]:
    """Solves for T + e (x - start) as e falls tenfold, for as long as the points run outward.

    Unless it is thorough, it takes only active-set steps.
    """
    sub, solver, n = engine.sub, engine.solver, problem.start.shape[-1]
    point = start = engine.first_point(None)[0]
    at = sub.evaluate(start.x)
    linear = sub.model.linearise(at, start.weights)
    scales = sub.scales(linear, start.x)
    length = first_positive(torch.maximum(scales.length(start.x), scales.distance(at.rows)))
    force = scales.push(at.force)
    pull = pull_scale(linear, scales, engine.metric, force, length) * engine.metric
    levels = falling(1, max(_WEAKEST_PULL, sub.model.data.singular))
    stride = torch.zeros_like(force)
    for level in levels:
        pulled, last = replace(sub, shift=level * pull, centre=start.x), point
        if isinstance(solver, SmoothSolver) and not is_thorough:
            point = solver.by_active_set(replace(pulled, aim=sub.acceptable), point, todo)
        else:
            point = solver.solve(pulled, point, todo, True)
        move = (point.x - last.x)[:, :n]
        stride, before = norm(move), stride
        todo = todo & (point.error <= 1e3 * sub.acceptable) & (is_thorough | (stride > before))
        if not todo.any() or problem.out_of_time():
            return
        if level < 1:
            # A curved set's rays are approached slowly. Growth as 1 / e makes up for more slack.
            is_last = level == levels[-1]
            ray = follow_ray(problem, point.x[:, :n], move, 1 / _BEYOND if is_last else EXACT)
            ray.escapes = ray.escapes & todo & ((stride > 8 * before) | (not is_last))
            yield ray
            if not (todo := todo & ~ray.escapes).any():
                return
