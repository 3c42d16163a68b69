"""A convex function of the user's: a member of the constraint, or a potential of the operator."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._kinks.composition import enter_convexly, from_one_side
from .._kinks.pieces import Pieces, recover, recover_rows
from .._kinks.poles import Poles
from .._kinks.sets import DualSet
from .._kinks.trace import Replace, Trace, is_followed
from .._kinks.treatments import Selection, Treatment
from .autodiff import leaf
from .calls import Frame, UserFunction
from .graph import may_have_kinks


class ConvexFunction(UserFunction):
    """Calling it gives the user's own outputs. `pieces` opens a final max and treats the kinks."""

    def __init__(
        self, function: Any, args: tuple[Any, ...], frame: Frame, name: str, x: Tensor, opens: bool
    ) -> None:
        super().__init__(function, args, frame, name)
        self._opens, self._has_safer_values = opens, False
        point = self.shaped(x)
        self._poles = None if opens else Poles()  # a constraint's set is what its formula says
        trace = Trace(point, poles=self._poles)
        with nullcontext() if self.is_declared else trace:
            value = self.first_call(point)
        if frame.batch not in (value.shape, value.shape[:-1]):
            raise ValueError(
                f"The {name} returned shape {tuple(value.shape)} for x of shape "
                f"{tuple(point.shape)}. It must return one value for each instance, {frame.batch}, "
                "or its pieces along one more dimension; reduce with dim=-1."
            )
        pieces = self._recover(trace, value)
        self.outputs = value.numel() // frame.size
        self.owner, self.opened = pieces.owner, pieces.opened
        self.kinks = {site: trace.kinds[site] for site in pieces.sites}
        self.may_be_infinite = not x.is_cpu or bool(pieces.values.isneginf().any())
        self._is_rewritten = trace.has_rewritten  # also where no kink is left, as under a square
        self._has_safer_values = trace.has_safer_values and not self.opened
        self.count = len(self.owner)
        self.is_in_pieces = False  # it has kinks, but only their ordinary derivatives are used
        if self.kinks and not self.offers("is_convex") and not enter_convexly(self._replaced, x):
            self.kinks, self.is_in_pieces = {}, True

    def __call__(self, x: Tensor) -> Tensor:
        if self._has_safer_values:
            return self.each(lambda one: self._traced(one, None), x)
        return super().__call__(x)

    def _recover(self, trace: Trace, value: Tensor) -> Pieces:
        return recover_rows(trace, value) if self._opens else recover(trace, value, descend=False)

    def pieces(self, x: Tensor, treatment: Treatment | None = None) -> Tensor:
        values = self._unmasked(x, treatment)
        return values.masked_fill(values.isneginf(), -1) if self.may_be_infinite else values

    def _unmasked(self, x: Tensor, treatment: Treatment | None) -> Tensor:
        # An enclosing trace must see the same operations, whether or not x requires a gradient.
        needs_kinks = treatment is not None or (x.requires_grad and not is_followed(x))
        if self.is_in_pieces and needs_kinks:
            return self.each(lambda one: from_one_side(self._replaced, one), x)
        if self.opened or (self._is_rewritten and needs_kinks):
            return self.each(lambda one: self._traced(one, treatment), x)
        return self(x)

    def _traced(self, x: Tensor, treatment: Treatment | None) -> Tensor:
        def replace(site: int, kind: DualSet, z: Tensor) -> Tensor | None:
            if treatment is None or site not in self.kinks:
                return None
            return treatment.kink(f"{self.name}, kink {site}", kind, z)

        return self._replaced(x, replace)

    def _replaced(self, x: Tensor, replace: Replace) -> Tensor:
        point = self.shaped(x)
        with Trace(point, replace, self._poles) as trace:
            value = self.invoke(self.function, point, *self.args)
        return self._recover(trace, value).values

    def may_hide_kinks(self, x: Tensor) -> bool:
        """Whether anything but smooth operations is left once the known kinks are made linear."""
        widths = {f"{self.name}, kink {site}": x.new_ones(len(x)) for site in self.kinks}
        with torch.enable_grad():
            values = self._unmasked(point := leaf(x), Treatment(Selection(widths=widths)))
        return may_have_kinks(values, point)

    def by_output(self, weights: Tensor) -> Tensor:
        """The multipliers of the user's outputs, from those of the pieces."""
        if not self.opened:
            return weights
        return torch.index_add(
            weights.new_zeros(len(weights), self.outputs), 1, self.owner, weights
        )
