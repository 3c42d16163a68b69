"""The functions that solve a problem once."""

from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from ._blocks.set_valued import Subdifferential
from ._call import solve_with
from ._fspa.options import OptionKeywords, checked_options
from ._prepare.setup import Statement
from ._problem.inputs import checked_start
from ._result import Result
from ._shapes.flatten import Displacement
from ._torch.internals import tree_map
from ._torch.tracers import outside_tracers


@outside_tracers
def solve(
    operator: Callable[..., Any],
    constraint: Any,
    x0: Any,
    *,
    slater: Any = None,
    equality: tuple[Any, Any] | Callable[..., Any] | None = None,
    inner_product: Any = None,
    warm_start: Result | None = None,
    **options: Unpack[OptionKeywords],
) -> Result:
    """Find x in `C = {constraint(x) <= 0}` with `<operator(x), y - x> >= 0` for all y in C.

    That is a point at which the force -operator(x) is zero, or presses x against the edge of C.

    Args:
        operator: A monotone map (..., n) -> (..., n): a module or any callable.
        constraint: A convex map to the pieces (..., m) or to one value (...). Each piece must be
            at most zero. A list intersects its members, and None is the whole space.
        x0: The start, (..., n). It need not be feasible. Leading dimensions are independent
            problems. It sets the dtype and the device, and of several solutions the one nearest
            to it is returned.
        slater: A point at which every piece is below zero, broadcast over the batch. It is
            searched for if it is needed.
        equality: (A, b) for A x = b, where A is dense, batched, sparse or a SciPy matrix, and may
            have redundant rows. Or an affine function of x, which must be zero.
        inner_product: Positive weights w, for the inner product `sum(w * a * b)`.
        warm_start: An earlier result of the same shape. It does not change which solution is
            nearest.

    Keyword Args:
        batch_dims: This many leading dimensions of x0 are independent problems, and the rest is one
            variable. x0 may then be a tuple or a dict of tensors.
        tol: The bound on the residual: 1e-8 in float64 and 1e-4 otherwise.
        max_iter: The iteration limit. The default is the oracle's.
        oracle: The source of trial points. Chosen from the problem if omitted.
        nearest: True, the default, gives the solution nearest to x0. False gives any, where that
            is faster.
        callbacks: Each is called with a `State` after every iteration.
        on_failure: "warn" (the default), "raise" or "ignore", for the forward and the backward
            solve.
        progress: Show a progress bar.
        time_limit: Seconds after which the best point so far is returned. The backward pass is
            not limited.
        patience: Iterations without progress that count as a stall. The default is the oracle's.
        diameter: A bound on the diameter of C. It yields `Result.gap_bound`.
        modulus: A positive lower bound on the operator's slope. It yields
            `Result.distance_bound`, and skips the test for uniqueness.
        gradient: "exact" (the default), "one_step" (Jacobian-free) or "smoothed" (for linear
            objectives).
        smoothing: How far gradient="smoothed" softens the constraints, as a share of their scale.
            The default is 0.1.
        backward_tol: The bound on the backward residual: 1e-6 in float64 and 1e-2 otherwise, or
            100 times `tol`, up to 0.1, if that is more.
        multiplier_gradient: Give the multipliers gradients too.

    Examples:
        >>> M = torch.tensor([[1.0, 1.0], [-1.0, 1.0]])
        >>> operator = lambda x: x @ M.T - 2
        >>> result = fspa.solve(operator, fspa.Box(upper=1.5), torch.zeros(2))
        >>> result.x, result.converged
        (tensor([0.5000, 1.5000]), tensor(True))
    """
    statement = Statement(operator, constraint, slater, equality, inner_product)
    return solve_with(statement, x0, checked_options(options), warm_start)


@outside_tracers
def minimize(
    f: Callable[..., Tensor],
    constraint: Any,
    x0: Any,
    *,
    slater: Any = None,
    equality: tuple[Any, Any] | Callable[..., Any] | None = None,
    inner_product: Any = None,
    warm_start: Result | None = None,
    **options: Unpack[OptionKeywords],
) -> Result:
    """The `Result` whose x minimises a convex f over the set.

    Args:
        f: A convex function in torch, (..., n) -> (...). It may have kinks, such as `abs`,
            and a domain, as `log` has; no constraint need repeat that.
        constraint: The set, as in `solve`. None is the whole space.
        x0: The start, (..., n). Of several minimisers, the one nearest to it is returned.
        slater: A strictly feasible point, as in `solve`.
        equality: (A, b) or an affine function, as in `solve`.
        inner_product: Positive weights, which say what "nearest" means.
        warm_start: An earlier result of the same shape.
        **options: Any other keyword of `solve`.

    Examples:
        >>> z = torch.tensor([3.0, 0.2])
        >>> cost = lambda x: (x - z).square().sum(-1) + x.abs().sum(-1)
        >>> fspa.minimize(cost, fspa.Box(upper=2.0), torch.zeros(2)).x
        tensor([2., 0.])
    """
    statement = Statement(Subdifferential(f), constraint, slater, equality, inner_product)
    return solve_with(statement, x0, checked_options(options), warm_start)


@outside_tracers
def project(
    z: Any,
    constraint: Any,
    *,
    slater: Any = None,
    equality: tuple[Any, Any] | Callable[..., Any] | None = None,
    inner_product: Any = None,
    warm_start: Result | None = None,
    **options: Unpack[OptionKeywords],
) -> Result:
    """The `Result` whose x is the point of the set nearest to z.

    Args:
        z: The points to project, (..., n). It sets the shape, the dtype and the device.
        constraint: The set, as in `solve`.
        slater: A strictly feasible point, as in `solve`.
        equality: (A, b) or an affine function, as in `solve`.
        inner_product: Positive weights w. The squared distance is then `sum(w * (x - z) ** 2)`.
        warm_start: An earlier result of the same shape.
        **options: Any other keyword of `solve`.

    Examples:
        >>> fspa.project(torch.tensor([3.0, 4.0]), fspa.Ball()).x
        tensor([0.6000, 0.8000])
    """
    checked = checked_options(options)
    if checked.batch_dims is None and not (
        isinstance(z, Tensor) and (z.is_floating_point() or z.is_complex())
    ):
        z = checked_start(z, None, slater)
    # The start only has to be finite, while z may hold a mask of infinities.
    x0 = tree_map(lambda part: torch.zeros_like(torch.as_tensor(part)), z)
    statement = Statement(Displacement(z), constraint, slater, equality, inner_product)
    return solve_with(statement, x0, checked, warm_start)
