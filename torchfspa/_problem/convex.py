"""A convex function of the user's: a member of the constraint, or a potential of the operator."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._kinks.composition import OneSide, seams_among
from .._kinks.pieces import Pieces, recover, recover_rows
from .._kinks.poles import Guard, Mirror, Poles
from .._kinks.sets import DualSet
from .._kinks.trace import Replace, Trace, is_followed
from .._kinks.treatments import Selection, Treatment
from .calls import UserFunction, by_instance
from .frame import Frame
from .graph import may_have_kinks
from .upstream import leaf


class ConvexFunction(UserFunction):
    """Calling it gives the user's own outputs. `pieces` opens a final max and treats the kinks."""

    def __init__(
        self, function: Any, args: tuple[Any, ...], frame: Frame, name: str, x: Tensor, opens: bool
    ) -> None:
        super().__init__(function, args, frame, name)
        self._opens, self._has_safer_values = opens, False
        self._poles = None if opens else Poles()  # a constraint's set is what its formula says
        self.kinks: dict[int, DualSet] = {}
        self.owner: Tensor | None = None  # each piece's output, if some max was opened
        self._seams: OneSide | None = None  # kinks of which only the ordinary derivatives are used
        self._is_rewritten = False  # also where no kink is left, as under a square
        self._has_eigenvalues = False
        value = self.recall(x)
        if value is None and self.is_declared:
            value = self._checked(self.first_call(self.shaped(x)))
        pieces = None
        if value is None:
            value, pieces = self._traced_first_call(x)
        self.first_point, self.first_outputs = x, by_instance(value.detach(), x)
        pieces = self.first_outputs if pieces is None else pieces.detach()
        self.outputs, self.count = self.first_outputs.shape[-1], pieces.shape[-1]
        self.may_be_infinite = opens and not (
            x.is_cpu and (not self.count or float(pieces.min()) > -torch.inf)
        )

    def _checked(self, value: Tensor) -> Tensor:
        batch = self.frame.batch
        if batch not in (value.shape, value.shape[:-1]):
            raise ValueError(
                f"The {self.name} returned shape {tuple(value.shape)} for x with the leading "
                f"dimensions {batch}. It must return one value for each instance, "
                "or its pieces along one more dimension; reduce with dim=-1."
            )
        return value

    def _traced_first_call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with Trace(point := self.shaped(x), poles=self._poles) as trace:
            value = self.first_call(point)
        pieces = self._recover(trace, self._checked(value))
        self.owner = pieces.owner if pieces.opened else None
        self._is_rewritten, self._has_eigenvalues = trace.has_rewritten, trace.has_eigenvalues
        self._has_safer_values = trace.has_safer_values and not self.opened
        sites = pieces.sites
        if sites and not self.offers("is_convex"):
            mirrored = partial(self._replaced, guard=Mirror())
            if seams := seams_among(sites, trace, mirrored, x):
                sites, self._seams = sites - seams, OneSide(self._replaced, seams, x)
        self.kinks = {site: trace.found[site].kind for site in sites}
        if self.facts is not None and self.facts.traced != self.traced:
            self.facts = None
        return value, pieces.values

    @property
    def opened(self) -> bool:
        return self.owner is not None

    @property
    def is_in_pieces(self) -> bool:
        return self._seams is not None

    @property
    def is_as_written(self) -> bool:
        """Tracing changes nothing in it."""
        return not (self._is_rewritten or self.opened)

    @property
    def gradient_calls(self) -> int:
        """About how many tensor operations its gradient takes. Tracing doubles their cost."""
        forward = len(self.tape.program.operations) if self.tape else 0
        return 4 * forward * (1 + self._is_rewritten)

    @property
    def traced(self) -> tuple[object, ...]:
        count = None if self.owner is None else len(self.owner)
        return *self.kinks.items(), count, self.is_in_pieces, self._is_rewritten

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
        if self.opened or (self._is_rewritten and needs_kinks):
            return self.each(lambda one: self._traced(one, treatment), x)
        return self(x)

    def _traced(self, x: Tensor, treatment: Treatment | None) -> Tensor:
        def replace(site: int, kind: DualSet, z: Tensor) -> Tensor | None:
            if site not in self.kinks:
                return None if self._seams is None else self._seams.value(site, kind, z)
            if treatment is None:
                return None
            return treatment.kink(f"{self.name}, kink {site}", kind, z)

        return self._replaced(x, replace)

    def _replaced(self, x: Tensor, replace: Replace, guard: Guard | None = None) -> Tensor:
        point = self.shaped(x)
        with Trace(point, replace, guard or self._poles) as trace:
            value = self.invoke(self.function, point, *self.args)
        return self._recover(trace, value).values

    def has_tied_eigenvalues(self, x: Tensor) -> bool:
        """Where it has, `spectra.py` gives it a second derivative, but no third."""
        if not self._has_eigenvalues:
            return False
        with torch.enable_grad(), Trace(point := self.shaped(leaf(x))) as trace:
            self.invoke(self.function, point, *self.args)
        return trace.has_tied_eigenvalues

    def may_hide_kinks(self, x: Tensor) -> bool:
        """Whether anything but smooth operations is left once the known kinks are made linear."""
        widths = {f"{self.name}, kink {site}": x.new_ones(len(x)) for site in self.kinks}
        with torch.enable_grad():
            values = self._unmasked(point := leaf(x), Treatment(Selection(widths=widths)))
        return may_have_kinks(values, point)

    def by_output(self, weights: Tensor) -> Tensor:
        """The multipliers of the user's outputs, from those of the pieces."""
        if self.owner is None:
            return weights
        return torch.index_add(
            weights.new_zeros(len(weights), self.outputs), 1, self.owner, weights
        )
