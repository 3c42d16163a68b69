"""The problem as Newton methods see it: in balanced units z, with equalities as extra rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._kinks.sets import NORM
from .._kinks.treatments import Treatment
from .._linalg.vectors import finite_or, norm, probes
from .._problem.autodiff import leaf, pull
from .._problem.constraint import concatenate
from .._problem.problem import Problem

_DENSE_FIRST = 400  # variables; up to here a factorisation beats Krylov iterations
_MOST_DENSE_ENTRIES = 2**25  # in the Jacobians of a problem with more variables
_MOST_SMALL_DENSE_ENTRIES = 2**27


@dataclass
class Evaluation:
    """Everything at one point, with the graphs from which its derivatives come."""

    z: Tensor
    field_leaf: Tensor
    row_leaf: Tensor
    fields: list[Tensor]  # the single-valued parts, then the smoothed proxes
    potentials: list[Tensor]
    blocks: list[Tensor]  # the members of the constraint, then the equalities
    surrogate: Tensor | None = None  # a multiple of the identity that stands in for T's Jacobian

    @cached_property
    def field(self) -> Tensor:
        with torch.enable_grad():
            return sum(self.fields[1:], self.fields[0]) if self.fields else torch.zeros_like(self.z)

    @cached_property
    def rows(self) -> Tensor:
        with torch.enable_grad():
            return concatenate(self.blocks, self.z)

    def gradient(self, weights: Tensor, graph: bool = False) -> Tensor:
        """Of the potentials plus the weighted rows."""
        seeds = [weights, *map(torch.ones_like, self.potentials)]
        return pull([self.rows, *self.potentials], self.row_leaf, seeds, graph)

    def stiffness(self, count: int) -> Tensor:
        """The typical size of the derivative of the first `count` fields."""
        probe = probes(1, self.z.shape[-1], self.z)[0].expand_as(self.z)
        image = pull(self.fields[:count], self.field_leaf, [probe] * count)
        return finite_or(norm(image) / norm(probe))


class Model:
    def __init__(self, problem: Problem, dense: bool | None) -> None:
        problem.cache["dense"] = dense  # the backward pass makes the same choice
        self.problem, self.unit, self.eps = problem, problem.unit, problem.eps
        batch, n = problem.anchor.shape
        self.inequalities = problem.constraint.count
        self.count = self.inequalities + (problem.equality.count if problem.equality else 0)
        self.is_equality = (
            torch.arange(self.count, device=problem.anchor.device) >= self.inequalities
        )
        self.entries = batch * n * (n + self.count)
        most = _MOST_SMALL_DENSE_ENTRIES if n <= _DENSE_FIRST else _MOST_DENSE_ENTRIES
        if dense and self.entries > _MOST_SMALL_DENSE_ENTRIES:
            raise ValueError(
                f"Dense Jacobians for this problem would hold {self.entries:,} numbers, and the "
                f"limit is {_MOST_SMALL_DENSE_ENTRIES:,}. Use NewtonOracle() without dense=True."
            )
        self.may_be_dense = self.entries <= most if dense is None else dense
        self.dense = self.may_be_dense and (n <= _DENSE_FIRST or bool(dense))
        self.left_domain = False  # a step has reached a point where the operator is undefined
        self._last: Evaluation | None = None
        functions = [*problem.constraint.members, *problem.parts.potentials]
        kinds = [kind for function in functions for kind in function.kinks.values()]
        self.has_kinks = bool(kinds or problem.parts.proxes)
        # A Euclidean norm is smooth wherever its argument is not zero, which is the usual case.
        self.mostly_smooth = not problem.parts.proxes and all(kind is NORM for kind in kinds)

    @property
    def cache(self) -> dict[str, Any]:
        """Matrices that stay true through a solve and its backward pass."""
        return self.problem.cache

    def by_kind(self, of_equalities: Tensor, of_inequalities: Tensor) -> Tensor:
        if self.problem.equality is None:
            return of_inequalities
        return torch.where(self.is_equality, of_equalities, of_inequalities)

    def to_z(self, y: Tensor) -> Tensor:
        return y if self.unit is None else y / self.unit

    def to_y(self, z: Tensor) -> Tensor:
        return z if self.unit is None else z * self.unit

    def evaluate(self, z: Tensor, treatment: Treatment | None = None) -> Evaluation:
        if treatment is None and self._last is not None and self._last.z is z:
            return self._last
        parts, constraint, equality = (
            self.problem.parts,
            self.problem.constraint,
            self.problem.equality,
        )
        field_leaf, row_leaf = leaf(z), leaf(z)
        with torch.enable_grad():
            y = self.to_y(field_leaf)
            fields = [parts.field(part, y) for part in parts.fields]
            fields += [part.element(y, treatment) for part in parts.proxes]
            y = self.to_y(row_leaf)
            potentials = [potential.pieces(y, treatment) for potential in parts.potentials]
            blocks = [member.pieces(y, treatment) for member in constraint.members]
            blocks += [equality(y)] if equality else []
            fields = fields if self.unit is None else [self.unit * field for field in fields]
        at = Evaluation(z, field_leaf, row_leaf, fields, potentials, blocks)
        self._last = at if treatment is None else None
        return at

    def gradient(self, at: Evaluation, weights: Tensor) -> Tensor:
        """`at.gradient`, by one matrix product where the rows are known to be constant."""
        known = self.cache.get("linearisation")
        if known is not None and self.problem.constraint.is_affine and not at.potentials:
            return known.pull(weights)
        return at.gradient(weights)

    def slopes(self, z: Tensor) -> Tensor:
        slopes = self.problem.slopes(self.to_y(z))
        if self.problem.equality is None:
            return slopes
        return torch.cat([slopes, self.problem.balanced_projector.row_norms.expand(len(z), -1)], -1)
