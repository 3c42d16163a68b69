"""Algorithm 1 of the paper. Every oracle goes through this loop, and only it gives a verdict."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.halfspaces import shortest_step
from .._linalg.vectors import all_finite, any_of, choose, dot
from .._problem.problem import Problem
from .._problem.recording import can_record
from .cuts import (
    ConstraintCut,
    Cut,
    KeptCuts,
    as_halfspace,
    best_cut,
    chosen_selection,
    constraint_halfspace,
    recorded_cut,
)
from .fitted_weights import with_bounds_fitted, with_equality_weights, with_estimated_weights
from .monitor import Monitor
from .options import Options
from .oracle import Oracle, WarmStart
from .record import Record
from .verdict import judge

Step = Callable[[Tensor, Cut, ConstraintCut], Tensor]  # from x and its cuts to the next x


def run(
    problem: Problem,
    oracle: Oracle,
    options: Options,
    monitor: Monitor,
    warm: WarmStart | None = None,
    step: Step | None = None,
) -> Record:
    record = Record(problem, oracle, options, monitor)
    state = record.first_state(warm)
    if not any_of(state.running):
        return record
    memory = oracle.init(problem, state)
    while True:
        x = state.x
        # Step 2: the Minty half-space at a Slater-corrected trial point.
        proposal, memory = oracle.propose(problem, state, memory)
        problem = record.problem = (proposal.finish and proposal.finish.problem) or problem
        if proposal.finish and not state.k and can_record(problem):
            (cut, record.recording), winner = recorded_cut(problem, proposal), None
        else:
            (cut, winner), record.recording = best_cut(problem, proposal, x), None

        evidence = with_estimated_weights(problem, cut) if proposal.weights is None else cut
        evidence = with_equality_weights(problem, evidence)
        if proposal.finish and proposal.finish.linearisation.step_length is not None:
            evidence = with_bounds_fitted(problem, evidence)
        selection = chosen_selection(proposal, winner)
        verdict = judge(problem, evidence, selection, state.tol, state.running, proposal.finish)

        if verdict.ends_at_nearest:
            # The limit of the iterates is known, so no half-space is needed to approach it.
            x_next = choose(state.running, cut.y, x)
        else:
            # Steps 1, 3 and 4: the constraint's and Haugazeau's half-spaces, and the projection.
            step = step or Projection(
                problem, options.nearest, oracle.keep, oracle._starts_feasible
            )
            x_next = choose(state.running, step(x, cut, constraint_halfspace(problem, x)), x)
        state = record.advance(state, x_next, proposal, evidence, selection, winner, verdict)
        if record.is_over:
            return record


class Projection:
    """Projects the anchor onto C_k, H_k and W_k. Without `nearest`, the anchor is x itself."""

    def __init__(self, problem: Problem, nearest: bool, keep: int, on_equalities: bool) -> None:
        self._tangent = on_equalities and problem.equality is not None
        self._problem, self._nearest, self._keep = problem, nearest, keep
        nothing = problem.anchor.new_zeros(len(problem.anchor), 0, problem.anchor.shape[-1])
        self._kept = KeptCuts(nothing, nothing[..., 0], nothing[..., 0])

    def __call__(self, x: Tensor, cut: Cut, boundary: ConstraintCut) -> Tensor:
        problem = self._problem
        anchor = problem.anchor if self._nearest else x
        back = anchor - x
        haugazeau = back if problem.metric is None else problem.metric * back
        minty = as_halfspace(problem, cut, x)
        outward = problem.projector.tangent(boundary.normal) if self._tangent else boundary.normal
        normals = torch.stack([outward, minty[0], haugazeau], 1)
        excess = torch.stack([boundary.excess, minty[1], torch.zeros_like(minty[1])], 1)
        excess = excess + dot(normals, back[:, None])
        if self._keep:
            kept = self._kept.extended(normals, dot(normals, anchor[:, None]) - excess)
            normal, bound, self._kept = kept.aggregate(problem, anchor, self._keep)
            normals[:, 0], excess[:, 0] = normal, dot(normal, anchor) - bound
        if problem.metric is None:
            move, exists = shortest_step(normals, excess)
        else:
            scale = problem.metric.rsqrt()
            move, exists = shortest_step(normals * scale[:, None], excess)
            move = move * scale
        # No common point means a broken assumption. The residual will show that.
        return choose(exists & all_finite(move), anchor + move, x)
