"""The paper's exact oracle for affine operators."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._fspa.loop import run
from .._fspa.monitor import Monitor
from .._fspa.options import Options
from .._fspa.oracle import Iterate, Oracle, Proposal, WarmStart
from .._linalg.probing import nearby
from .._linalg.vectors import dot, norm
from .._problem.autodiff import vjp
from .._problem.frame import Frame
from .._problem.operator import Operator
from .._problem.problem import Problem
from .._problem.structure import Map
from .._problem.upstream import leaf
from .newton import NewtonOracle


class AffineOracle(Oracle):
    """Maximises `<T(y), x - y>` over C, which is a convex problem when T is affine.

    Each iteration is a whole solve, so this is for studying the theory, not for speed.

    Args:
        diameter: A bound on the diameter of C. With it, the subproblem's own certificate gives an
            upper bound on the Minty gap at each iterate, which callbacks see as `minty_gap_upper`.

    Examples:
        >>> oracle = fspa.AffineOracle(diameter=2.0)
        >>> fspa.solve(lambda x: x - 3, fspa.Ball(), torch.zeros(1), oracle=oracle).x
        tensor([1.])
    """

    max_iter = 200

    def __init__(self, diameter: float | None = None) -> None:
        self.diameter = diameter

    def init(self, problem: Problem, state: Iterate) -> None:
        parts, y = problem.parts, problem.slater
        reach = 1 + y.abs() + problem.anchor.abs()
        left, middle, right = (
            problem.operator(nearby(y, share * reach)) for share in (-0.5, 0.25, 1)
        )
        straight = norm(left + right - 2 * middle) <= problem.eps**0.6 * (norm(left) + norm(right))
        if (
            parts.proxes
            or parts.potentials
            or not problem.structure.is_differentiable
            or not straight[state.running].all()
        ):
            raise ValueError(
                "AffineOracle needs a differentiable affine operator. Use NewtonOracle."
            )

    def propose(
        self, problem: Problem, state: Iterate, memory: WarmStart | None
    ) -> tuple[Proposal, Any]:
        origin = leaf(state.x)
        with torch.enable_grad():
            value = problem.parts.smooth(origin)

        def gradient(y: Tensor) -> Tensor:
            return problem.parts.smooth(y) + vjp([value], origin, [y - state.x], y.requires_grad)

        parts = Operator(gradient, (), Frame((len(state.x),), state.x.dtype), state.x, None)
        field = Map(lambda y, _: parts.smooth(y), state.x.shape[-1])
        structure = replace(problem.structure, fields=(field,), is_inferred=False)
        findings = replace(problem.findings, status=(~state.running).long())
        frame = replace(problem.frame, wants_gradient=False)
        inner = replace(problem, frame=frame, parts=parts, structure=structure, findings=findings)
        options = Options(nearest=False, tol=0.1 * state.tol, diameter=self.diameter)
        record = run(inner, NewtonOracle(), options, Monitor(options), memory)
        y, slack = record.y, record.bounds()[0]
        upper = (
            None if slack is None else (dot(problem.operator(y), state.x - y) + slack).clamp(min=0)
        )
        return Proposal(y, gap_bound=upper), WarmStart(y, record.weights, record.equality_weights)
