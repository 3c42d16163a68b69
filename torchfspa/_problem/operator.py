"""The operator as a sum of parts, sorted by what each offers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._kinks.treatments import Treatment
from .._linalg.precision import ULPS_OF_OPERATION, ULPS_OF_SUM
from .._linalg.vectors import dot, norm, total_of
from .autodiff import value_and_vjp, vjp, within_domain
from .calls import UserFunction
from .convex import ConvexFunction
from .frame import Frame
from .offers import offered
from .upstream import leaf


def summands(operator: Any, context: tuple[Any, ...]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    bound = offered(operator, "bound_summands")
    if bound is None:
        yield operator, context
    else:
        for part, given in bound(context):
            yield from summands(part, given)


class ProxFunction(UserFunction):
    """Calling it gives some element of the subdifferential."""

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        def call(z: Tensor, step: Tensor) -> Tensor:
            steps = self.frame.unflatten(step)
            return self.invoke(self.function.prox, self.shaped(z), steps, *self.args).reshape(
                z.shape
            )

        return self.each(call, z, step.expand(*z.shape[:-1], 1))

    def element(self, x: Tensor, treatment: Treatment | None) -> Tensor:
        chosen = None if treatment is None else treatment.prox(self.name, self.prox, x)
        return self(x) if chosen is None else chosen

    def error(self, x: Tensor, point: Tensor, element: Tensor) -> Tensor:
        """The e for which a subgradient at `point` is an e-subgradient at x."""
        potential = offered(self.function, "potential")
        if potential is None:
            same = norm(x - point) <= ULPS_OF_SUM * torch.finfo(x.dtype).eps * norm(x)
            return torch.where(same, x.new_zeros(()), torch.inf)

        def value(z: Tensor) -> Tensor:
            return self.invoke(potential, self.shaped(z), *self.args).reshape(-1)

        return (self.each(value, x) - self.each(value, point) - dot(element, x - point)).abs()


def _subgradient(
    potential: ConvexFunction, y: Tensor, treatment: Treatment | None
) -> tuple[Tensor, Tensor]:
    """The value under this treatment of the kinks, and its gradient, without a graph."""
    with torch.enable_grad():
        value = potential.pieces(x := leaf(y), treatment)
    return value.detach(), within_domain(vjp([value], x, [torch.ones_like(value)]), value)


@dataclass
class Element:
    """An element of T(y), up to an error in the subgradient inequality."""

    value: Tensor
    smooth: Tensor  # the single-valued parts alone
    error: Tensor  # what the Minty cut must give away
    gap: Tensor  # the part of the error that the residual counts as a gap
    drift: Tensor | None  # from y to where a prox found its subgradient


class Operator:
    def __init__(
        self,
        operator: Any,
        context: tuple[Any, ...],
        frame: Frame,
        x: Tensor,
        weigh: UserFunction | None,
    ) -> None:
        self.weigh = weigh  # multiplies by the weights of the inner product
        self.fields: list[UserFunction] = []
        self.proxes: list[ProxFunction] = []
        self.gradients: list[ConvexFunction] = []  # of potentials in which no kink was seen
        self.potentials: list[ConvexFunction] = []
        self.is_selection = False  # some part jumps, and is known by one element at each point
        parts = list(summands(operator, context))
        for index, (part, args) in enumerate(parts):
            name = f"operator[{index}]" if len(parts) > 1 else "operator"
            if offered(part, "prox") is not None:
                self.proxes.append(ProxFunction(part, args, frame, name))
            elif (potential := offered(part, "potential")) is not None:
                function = ConvexFunction(potential, args, frame, name + " potential", x, False)
                if function.outputs != 1:
                    raise ValueError(
                        "The function to minimise must give one value for each instance, not shape "
                        f"(..., {function.outputs}). Reduce it, say with .amax(-1) or .sum(-1)."
                    )
                (self.potentials if function.kinks else self.gradients).append(function)
            else:
                self.fields.append(UserFunction(part, args, frame, name))
                self.is_selection |= bool(offered(part, "is_selection"))

    def checked_values(self, x: Tensor) -> list[Tensor]:
        """Of each part, the single-valued ones first."""
        values = []
        for part in self.functions:
            if isinstance(part, ConvexFunction):
                values.append(self._first_gradient(part, x))
                continue
            if part in self.fields and (value := part.recall(x)) is not None:
                values.append(value.detach().reshape(x.shape))
                continue
            point = part.shaped(x)
            value = part.first_call(point)
            if value.shape == point.shape[:-1] or value.dim() == 0:
                raise ValueError(
                    f"The {part.name} returned shape {tuple(value.shape)}, one number for x of "
                    f"shape {tuple(point.shape)}. If it is an objective, call minimize in place of "
                    "solve; for a layer, use FSPALayer.minimizing."
                )
            if value.shape != point.shape:
                raise ValueError(
                    f"The {part.name} returned shape {tuple(value.shape)} for x of shape "
                    f"{tuple(point.shape)}. The two shapes must be equal; if the operator holds a "
                    "batch of problems, expand x0 to that batch."
                )
            values.append(value.detach().reshape(x.shape))
        return values

    @staticmethod
    def _first_gradient(part: ConvexFunction, x: Tensor) -> Tensor:
        """From the potential's first call if it can be, whose recording becomes the gradient's."""
        if part.recording is None or part.first_point is not x:
            part.recording = None
            return _subgradient(part, x, None)[1]
        value, point = part.recording
        with torch.enable_grad():
            slope = within_domain(vjp([value], point, [torch.ones_like(value)], True), value)
        part.recording = slope, point
        return slope.detach()

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return (*self.fields, *self.gradients, *self.proxes, *self.potentials)

    @property
    def evaluations(self) -> int:
        return max(part.evaluations for part in self.functions)

    def field(self, part: UserFunction, x: Tensor) -> Tensor:
        """A single-valued part, as the vector that pairs with a step in the plain dot product."""
        return part(x) if self.weigh is None else self.weigh(part(x))

    def smooth(self, x: Tensor) -> Tensor:
        """The sum of the single-valued parts."""
        values = [self.field(part, x) for part in self.fields]
        for part in self.gradients:
            is_recorded = x.requires_grad and torch.is_grad_enabled()
            if is_recorded:
                value, slope = value_and_vjp(part.pieces, x)
                values.append(within_domain(slope, value))
            else:
                values.append(_subgradient(part, x, None)[1])
        return total_of(values) if values else torch.zeros_like(x)

    def values(self, y: Tensor, treatment: Treatment | None) -> tuple[Tensor, Tensor]:
        """Of an element, and of its single-valued part."""
        if self.proxes or self.potentials:
            element = self.element(y, treatment)
            return element.value, element.smooth
        with torch.no_grad():
            return (smooth := self.smooth(y).detach()), smooth

    def element(self, y: Tensor, treatment: Treatment | None = None) -> Element:
        with torch.no_grad():
            value = smooth = self.smooth(y).detach()
            error = gap = y.new_zeros(y.shape[:-1])
            drift = None
            for part in self.proxes:
                chosen = part.element(y, treatment)
                value = value + chosen
                if treatment is not None and part.name in treatment.resolved:
                    point = treatment.resolved[part.name]
                    error = error + part.error(y, point, chosen)
                    step = treatment.selection.widths[part.name][..., None]
                    rounding = ULPS_OF_OPERATION * torch.finfo(y.dtype).eps * (step * chosen).abs()
                    drift = ((y - point).abs() - rounding).clamp(min=0) + (
                        0 if drift is None else drift
                    )
        for potential in self.potentials:
            minorant, slope = _subgradient(potential, y, treatment)
            value = value + slope
            if treatment is not None and treatment.selection:
                exact = potential(y).detach()
                rounding = ULPS_OF_OPERATION * torch.finfo(y.dtype).eps * exact.abs()
                gap = gap + ((exact - minorant).abs() - rounding).clamp(min=0)[..., 0]
        return Element(value, smooth, error + gap if self.potentials else error, gap, drift)
