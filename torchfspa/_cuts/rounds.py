"""Solve over the cuts, cut again at that solution, and repeat until the cuts are exact there.

This is Kelley's method with a proximal term, which moves as in Solodov and Svaiter's. Each round's
problem is an ordinary one for the solver, in the widest type. The cuts that are active at the end
are made again right beside the solution, so that they are the pieces which meet there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._blocks.operators import Sum
from .._blocks.set_valued import Prox, Subdifferential
from .._linalg.precision import ULPS_OF_OPERATION, precision_of, widest_dtype
from .._linalg.probing import nearby, probes
from .._linalg.vectors import (
    all_finite,
    choose,
    dot,
    finite_or,
    first_positive,
    largest,
    norm,
    ratio,
)
from .._methods.line_search import into_domain
from .._prepare.setup import Statement
from .._problem.convex import ConvexFunction
from .._problem.problem import Problem
from .._result import Result
from .expansions import Cuts

Solve = Callable[[Statement, Tensor, bool], Result]  # from a start; whether to find the nearest
_ROUNDS_PER_VARIABLE = 10
_BESIDE = 3e-5  # of the solution's size; a cut made this near has an error of its square
_NUDGE = 1e-4  # of a step or a force: enough to leave a tie, too little to cross another
_SLIGHT = 1e-3  # of that force: so little that the active cuts stay the same
_AGREEMENT = 1e-2  # of a derivative with its finite difference
_NEARER = 0.1  # of its distance, to which a curved cut comes in at a time
_PUSHES = 5
_TRIES = 12  # further rounds, in which to finish


@dataclass
class Round:
    result: Result
    # What the gap between each function and its cuts is compared with.
    terms: dict[ConvexFunction, Tensor]
    energy: Tensor  # the gaps, weighted by their multipliers
    error: Tensor  # the largest gap over its terms, among the outputs that count


@dataclass
class _Proximal:
    """The term pull (x - centre), which keeps the rounds from jumping between far corners."""

    pull: Tensor
    centre: Tensor

    def term(self) -> Callable[[Tensor], Tensor]:
        pull, centre = self.pull[:, None], self.centre
        return lambda x: pull * (x - centre)

    def follow(self, x: Tensor, energy: Tensor, is_exact: Tensor, near: Tensor) -> None:
        """Where the cuts' error is small against the move, it weakens and moves to x.

        Once they are exact and x has come to rest, it ends.
        """
        distance = norm(x - self.centre)
        is_serious = (energy <= self.pull * distance.square() / 2) | is_exact
        has_ended = is_exact & (distance <= near)
        self.pull = torch.where(is_serious, self.pull / 5, self.pull) * ~has_ended
        self.centre = choose(is_serious, x, self.centre)


class Rounds:
    def __init__(self, problem: Problem, solve: Solve, start: Tensor, nearest: bool) -> None:
        self._problem, self._solve, self._nearest = problem, solve, nearest
        self.x = start.to(widest_dtype(start.device))
        self._exact = 1e-3 * precision_of(self.x.dtype).tol
        self._size = first_positive(torch.maximum(norm(self.x), norm(problem.anchor)))
        self.count, self._offset = 0, torch.zeros_like(self.x)
        self.cuts = {
            function: self._cut(function, self.x, self._size) for function in problem.unseen_kinks
        }
        self._margins: dict[ConvexFunction, Tensor] = {}

    def _cut(self, function: ConvexFunction, x: Tensor, step: Tensor) -> Cuts:
        """A little off x, since on a tie autograd may mix the pieces that meet there."""
        reach = _NUDGE * step[:, None] / x.shape[-1] ** 0.5
        point = self._problem.structure.bounds.clip(nearby(x, reach, self.count % 7))
        point = into_domain(lambda y: all_finite(function(y)), self._problem.start.to(x), point)
        return Cuts.at(function, point[:, None, None].expand(-1, function.outputs, 1, -1))

    def statement(
        self, cuts: dict[ConvexFunction, Cuts], extra: Callable[[Tensor], Tensor] | None = None
    ) -> Statement:
        """The problem with those functions replaced by their cuts, and `extra` added to T."""
        problem, operator = self._problem, self._problem.parts

        def modelled(function: ConvexFunction) -> Callable[[Tensor], Tensor]:
            return (
                cuts[function].model(self._margins.get(function, 0.0))
                if function in cuts
                else function.__call__
            )

        parts: list[Any] = [part.__call__ for part in operator.fields]
        parts += [
            Subdifferential(modelled(part)) for part in (*operator.gradients, *operator.potentials)
        ]
        parts += [Prox(part.prox) for part in operator.proxes]
        weights = operator.weigh and operator.weigh(torch.ones_like(self.x))
        return Statement(
            Sum(*parts) if extra is None else Sum(*parts, extra),
            [modelled(member) for member in problem.constraint.members],
            equality=problem.equality and problem.equality.__call__,
            inner_product=weights,
        )

    def _round(self, extra: Callable[[Tensor], Tensor] | None, nearest: bool) -> Round:
        """Solves over the cuts, and compares each function with its cuts at that solution."""
        problem, self.count = self._problem, self.count + 1
        start = problem.anchor.to(self.x) if nearest else self.x
        result = self._solve(self.statement(self.cuts, extra), start, nearest)
        x, members = result.x, problem.constraint.members
        parts = result.multipliers.split([member.outputs for member in members] or 1, -1)
        shares = dict(zip(members, parts, strict=False))
        found = Round(result, {}, x.new_zeros(len(x)), x.new_zeros(len(x)))
        for function, cuts in self.cuts.items():
            value, highest = function(x), cuts.heights(x).amax(-1)
            terms = dot(
                cuts.slopes.abs().amax(2), x.abs()[:, None] + _BESIDE * self._size[:, None, None]
            )
            gap = (value - highest).abs()
            if function in shares:  # a slack output needs no model, as long as it holds
                gap = gap.where(shares[function] > 0, value.clamp(min=0))
            weight = shares.get(function, 1.0)
            found.terms[function] = terms
            found.energy = found.energy + (weight * gap).sum(-1)
            found.error = torch.maximum(
                found.error, largest(ratio(gap, terms + _BESIDE * value.abs()))
            )
        found.error = finite_or(found.error, torch.inf)
        return found

    def _add_cuts(self, x: Tensor, step: Tensor) -> None:
        """Where there are many, those lowest at x make room."""
        for function, cuts in self.cuts.items():
            if cuts.hessians is not None:
                # Far from its point, a curved cut may lie above the function. It is made nearer.
                value = function(x)[..., None]
                is_above = cuts.heights(x) > value + self._exact * value.abs()
                if is_above.any():
                    nearer = torch.lerp(x[:, None, None], cuts.points, _NEARER)
                    cuts = Cuts.at(function, nearer.where(is_above[..., None], cuts.points))
            if cuts.values.shape[-1] >= (most := 3 * x.shape[-1] + 10):
                cuts = cuts.taken(cuts.heights(x).topk(most - 1).indices)
            self.cuts[function] = cuts.joined(self._cut(function, x, step)).without_twins(x)

    def _draw_cuts_in(self, last: Round) -> bool:
        """Make the active cuts again between x and their points. Returns whether all are beside x.

        Curved cuts come only part of the way, since their errors may still leave x off its kinks.
        """
        x, near = self.x[:, None, None], _BESIDE * first_positive(norm(self.x), self._size)
        are_beside = True
        for function, cuts in self.cuts.items():
            terms, is_curved = last.terms[function], not cuts.share_their_hessian()
            if function in self._problem.constraint.members:  # to end feasible as computed
                self._margins[function] = (
                    ULPS_OF_OPERATION * self._problem.eps + self._exact
                ) * terms
            heights, index = cuts.heights(self.x).sort(-1, descending=True)
            slack = (_NEARER**2 if is_curved else _BESIDE**2) * terms[..., None]
            is_active = heights >= heights[..., :1] - slack
            count = int(is_active.sum(-1).max().clamp(min=1))
            away = cuts.taken(index.where(is_active, index[..., :1])[..., :count]).points - x
            share = ratio(near[:, None, None], norm(away)).clamp(max=1)
            if is_curved and (share < _NEARER).any():
                share, are_beside = share.clamp(min=_NEARER), False
            self.cuts[function] = Cuts.at(function, x + share[..., None] * away).without_twins(
                self.x
            )
        return are_beside

    def settle(self, todo: Tensor) -> Round:
        """Rounds until the cuts are exact at the solution, for as many as they can be."""
        problem, is_strict = self._problem, self._problem.structure.is_strictly_monotone
        pull = first_positive(problem.start_force.to(self.x) / self._size) * (not is_strict)
        proximal, most_rounds = (
            _Proximal(pull, self.x),
            _ROUNDS_PER_VARIABLE * (self.x.shape[-1] + 10),
        )
        # The cuts were last drawn in to within `radius` of `home`.
        are_beside, home, radius = False, self.x, torch.full_like(pull, torch.inf)
        while True:
            is_pulled = bool((todo & (proximal.pull > 0)).any())
            wants_nearest = self._nearest and not is_pulled and not is_strict
            last = self._round(proximal.term() if is_pulled else None, wants_nearest)
            step = norm(last.result.x - self.x)
            # Cuts that nearly meet in one point are hard to solve over, until they are drawn in.
            is_usable = last.result.residual < _SLIGHT
            self.x, todo = choose(is_usable, last.result.x, self.x), todo & is_usable
            is_rough = todo & (last.error > self._exact) & last.result.converged
            if self.count == most_rounds:  # the others then finish without the slow instances
                todo, is_rough = todo & ~is_rough, torch.zeros_like(is_rough)
            are_exact, has_stayed = not is_rough.any(), (step <= _BESIDE * self._size) & are_beside
            is_over = self.count > most_rounds + _TRIES or problem.out_of_time() or not todo.any()
            if is_over or (are_exact and not (todo & ~has_stayed).any()):
                last.error = last.error.where(todo & has_stayed, last.error.clamp(min=1))
                return last

            proximal.follow(self.x, last.energy, last.error <= self._exact, _NUDGE * self._size)
            are_beside = False
            if not are_exact:
                # A cut that was lost in drawing in is found again as near as the others are.
                radius = torch.where(step < _SLIGHT * radius, 4 * radius, radius)
                share = ratio(radius, norm(self.x - home)).clamp(max=1)
                point = torch.lerp(home, self.x, share[:, None])
                self._add_cuts(point, share * step.clamp(max=self._size))
            elif not is_pulled:
                are_beside, home = self._draw_cuts_in(last), self.x
                away = (cuts.points - home[:, None, None] for cuts in self.cuts.values())
                radius = torch.stack([norm(one).amax((1, 2)) for one in away]).amax(0)
                radius = radius.maximum(_BESIDE * self._size)

    def carry_derivatives(self, todo: Tensor) -> Tensor:
        """Where the cuts' derivative along a random force agrees with a finite difference.

        The difference gets new cuts until it is exact, so a missing tie or curvature shows. Rounds
        can reach a solution's last digit before they have met every tie. So after a disagreement
        the force stays, with its cuts, and the derivative is taken at that nearby solution.
        """
        x, problem = self.x, self._problem
        for function, cuts in self.cuts.items():
            todo = todo & ~cuts.hide_curvature(function, x, self._size)
        objectives = [self.cuts[one] for one in self.cuts if one not in problem.constraint.members]
        sizes = [norm(problem.operator(x)), *(norm(one.slopes).amax((1, 2)) for one in objectives)]
        force = first_positive(torch.stack(sizes).amax(0))[:, None] / x.shape[-1] ** 0.5
        for push in _NUDGE * force * probes(_PUSHES, x.shape[-1], x):
            kept = dict(self.cuts)
            derivative = (self._pushed(_SLIGHT * push).result.x - x) / _SLIGHT
            moved, is_exact = self._pushed_until_exact(x, push, todo)
            allowed = _AGREEMENT * norm(moved - x) + _SLIGHT * _NUDGE * self._size
            agrees = is_exact & (norm(derivative - (moved - x)) <= allowed)
            if not (again := todo & is_exact & ~agrees).any():
                self.cuts = kept
                break
            x, self._offset = choose(again, moved, x), self._offset + push * again[:, None]
        return todo & agrees

    def _pushed(self, force: Tensor) -> Round:
        return self._round(partial(_constant, self._offset + force), nearest=False)

    def _pushed_until_exact(self, x: Tensor, force: Tensor, todo: Tensor) -> tuple[Tensor, Tensor]:
        """The solution with that force added, and where the cuts are exact enough there."""
        for _ in range(x.shape[-1] + _TRIES):
            moved = self._pushed(force)
            is_exact = moved.energy <= _AGREEMENT * dot(force, moved.result.x - x).abs()
            is_exact = (is_exact & (moved.error <= _NUDGE**2)) | (moved.error <= self._exact)
            if not (todo & moved.result.converged & ~is_exact).any() or self._problem.out_of_time():
                break
            self._add_cuts(moved.result.x, norm(moved.result.x - x))
        return moved.result.x, is_exact & moved.result.converged

    def with_graphs(self) -> Statement:
        """The problem whose derivative was checked, with cuts that depend on the user's tensors."""
        cuts = {
            function: replace(Cuts.at(function, old.points, True), hessians=old.hessians)
            for function, old in self.cuts.items()
        }
        return self.statement(cuts, partial(_constant, self._offset))


def _constant(force: Tensor, x: Tensor) -> Tensor:
    return force + 0 * x
