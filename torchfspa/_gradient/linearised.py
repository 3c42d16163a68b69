"""The KKT conditions at the solution, on the active set that the verdict accepted."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._fspa.options import Options
from .._fspa.oracle import KKTPoint
from .._fspa.record import Record
from .._kinks.treatments import Selection, Treatment
from .._linalg.precision import ULPS_OF_SUM, widest_dtype
from .._linalg.vectors import choose, first_positive, norm
from .._problem.autodiff import random_vjp
from .._problem.costs import ALWAYS_DENSE
from .._problem.jacobians import Form
from .._problem.model import Model
from .._problem.products import TrueProducts
from .._problem.structure import Structure
from .face import Face, settled_face
from .kink_multipliers import AtSolution
from .penalty import kink_penalties
from .seams import off_seams

_ORDINARY = 1e-8  # of a kink's width: so narrow a one yields the ordinary subgradient


@dataclass
class Linearised:
    record: Record
    options: Options
    ok: Tensor
    pulled: KKTPoint | None = None  # takes the place of the nearest of many solutions

    def __post_init__(self) -> None:
        record, problem = self.record, self.record.problem
        structure, best = problem.structure, record.best
        self.structure: Structure = structure
        self.has_kinks = bool(structure.kinks or structure.has_prox)
        self.tol = self.options.backward_tolerance(problem.anchor.dtype)
        # A kink's penalty, or a weak pull, would magnify the rounding of a narrow type.
        is_wide = self.has_kinks or self.pulled is not None
        self.dtype = widest_dtype(record.y.device) if is_wide else record.y.dtype
        parts = record.y, record.weights, record.equality_weights, best.held
        point = KKTPoint(*parts, record.y.new_zeros(len(record.y), 1), best.selection).to(
            self.dtype
        )
        self.several = self.shift = None
        if self.pulled is not None:
            # A lifted kink can leave a slack piece in the active set, with a weight of zero.
            is_near = best.cut.pieces >= -(record.tol**0.5) * best.reach[:, None]
            held = self.pulled.held & (is_near | (best.reach == 0)[:, None])
            point = replace(self.pulled, held=held).where(self.pulled.pull[:, 0] > 0, point)
            self.shift = point.pull * (1 if problem.metric is None else problem.metric)
        elif record.has_several and best.is_nearest is not None and best.is_unique is not None:
            self.several = self.ok & best.is_nearest & ~best.is_unique
        self._chosen, self.pull = point.selection, point.pull
        self.x = choose(self.ok, point.x, problem.start)
        found = replace(point, x=self.x, selection=self.selection)
        self.face = self._face_at(found)
        point, self.selection = self.face.point, self.face.point.selection
        self.is_as_judged = point is found  # the multipliers are those that the verdict saw
        if structure.bounds and self._needs_rows(point.held, found.held):
            self.structure = structure.cautious()
        self.weights = choose(
            self.ok, self.structure.by_row(point.weights, point.equality_weights), 0
        )
        always = point.equality_weights
        always = torch.ones_like(always, dtype=torch.bool) if always.numel() else always
        self.held = self.structure.by_row(point.held, always)
        # With `several`: x'(0) and weights'(0) on the Tikhonov path, once `assembly.py` has them.
        self.tangent: tuple[Tensor, Tensor] | None = None
        self.steep = self._infinitely_steep()
        self._step_off_seams()

    @property
    def least_move(self) -> float:
        return torch.finfo(self.record.y.dtype).tiny ** 0.4

    def off_poles(self) -> Tensor:
        """x, a hair inside any bound at zero. A root's slope there, times a zero seed, is NaN."""
        structure, x = self.record.problem.structure, self.x
        if structure.is_affine or not structure.bounds:
            return x
        # A variable with no room, or of a failed instance, goes up, where most domains lie.
        goes_up = ~self.ok[:, None]
        for more in (structure.pinned, structure.bounds.fixed):
            goes_up = goes_up if more is None else goes_up | more
        inward = (-structure.sides_held(self.face.point.held, x)).masked_fill(goes_up, 1)
        return x + inward * (x == 0) * self.least_move

    def _step_off_seams(self) -> None:
        """At zero, autograd takes the slopes of `clamp`, `abs` and `sign` from different sides."""
        fields = self.structure.single_valued
        if all(part.is_smooth or part.is_affine or part.is_symmetric for part in fields):
            return
        if (is_on_seam := (self.x == 0) & ~self.fixed).any():
            self.x, self.is_as_judged = self.x.masked_fill(is_on_seam, self.least_move), False

    @cached_property
    def side(self) -> Tensor:
        return self.structure.sides_held(self.face.point.held, self.x)

    @property
    def is_plain(self) -> bool:
        """Its equations are those that the method solved."""
        is_same = self.structure is self.record.problem.structure
        return is_same and not (self.has_kinks or self.has_several)

    @cached_property
    def suits_products(self) -> bool:
        """What first-order steps solved needs neither a wider type nor a factorisation."""
        left = self.record.linearisation
        if left.step_length is None or not self.is_plain:
            return False
        # Where the solution may be one of many, matrices at hand or small are the surer way.
        are_cheap = left.model is not None or self.x.shape[-1] <= ALWAYS_DENSE
        return not (are_cheap and self.may_hide_flatness is not None)

    def _infinitely_steep(self) -> Tensor | None:
        """The free variables at which T's slope is not finite, as that of a root is at zero."""
        structure, x = self.structure, self.x
        if all(
            part.is_affine or not part.has_poles or part.order == 0 for part in structure.fields
        ):
            return None
        on_edge = ((x == 0) | structure.bounds.touching(x)) & (self.side == 0) & self.ok[:, None]
        if not on_edge.any():
            return None
        treatment = Treatment(self.selection) if self.has_kinks else None
        true = TrueProducts(replace(structure, rows=()), x, x[:, :0], treatment)
        return on_edge & ~random_vjp(true.force, true.x)[1].isfinite()

    def _needs_rows(self, held: Tensor, as_found: Tensor) -> bool:
        """Whether the bounds must be differentiated as the rows that they stand for."""
        options, structure = self.options, self.structure
        if options.gradient == "smoothed" or options.multiplier_gradient:
            return True
        if structure.bounds.learn_slopes or held is as_found:
            return structure.bounds.learn_slopes
        assert structure.general is not None
        # A variable has one bound on each side, and the face may hold a twin of it.
        return bool((held != as_found).index_fill(-1, structure.general, False).any())

    def _face_at(self, point: KKTPoint) -> Face:
        """The nearest of many solutions has its face from the Tikhonov path."""
        best, problem = self.record.best, self.record.problem
        has_one_face = not (self.has_kinks or problem.structure.rows)
        if has_one_face or self.options.gradient == "smoothed":
            return Face(point)
        among = self.ok if self.pulled is None else self.ok & (point.pull[:, 0] == 0)
        among = among if self.several is None else among & ~self.several
        noise = choose(self.ok, best.residual, 0) + ULPS_OF_SUM * problem.eps
        slack = best.cut.pieces.addcmul(noise[:, None], best.reach[:, None], value=ULPS_OF_SUM)
        is_tight = slack >= 0
        face = settled_face(problem, point, is_tight, among, noise, self.record.linearisation.model)
        if not problem.structure.kinks or self.pulled is not None:
            return face
        point, flat = off_seams(problem, face.point, noise)
        both = {site: mask | face.released.get(site, False) for site, mask in flat.items()}
        return replace(face, point=point, released=face.released | both)

    @property
    def has_several(self) -> bool:
        return self.several is not None or self.shift is not None

    def treatment(self, change: Tensor | None = None) -> AtSolution | None:
        return AtSolution(self.selection, self._penalties, change) if self.has_kinks else None

    def no_change(self) -> Tensor:
        """A zero for each entry of the kinks' multipliers."""
        count = sum(one[0].numel() for one in self._penalties.values()) if self.has_kinks else 0
        return self.x.new_zeros(len(self.x), count)

    @cached_property
    def _penalties(self) -> dict[str, Tensor]:
        problem, x = self.record.problem, self.x
        model = Model(self.structure, x, problem.precision, Form.IMPLICIT)
        potentials = problem.parts.potentials
        found = kink_penalties(model, potentials, x, self.weights, self.selection, self.shift)
        released = self.face.released
        return found | {site: found[site] * ~mask[..., None] for site, mask in released.items()}

    @cached_property
    def selection(self) -> Selection:
        problem, x, chosen = self.record.problem, self.x, self._chosen
        widths = dict(chosen.widths)
        if len(widths) < problem.kink_count:
            span = first_positive(norm(x) / x.shape[-1] ** 0.5)
            found = Model(self.structure, x, problem.precision, Form.IMPLICIT).widths(
                x, span[:, None]
            )
            found |= {
                part.name: span / first_positive(norm(part(x))) for part in problem.parts.proxes
            }
            widths = {site: _ORDINARY * width for site, width in found.items()} | widths
        # What a failed instance was left with must not put NaN into a shared gradient.
        return Selection(chosen.duals, widths).map(lambda part: choose(self.ok, part, 1))

    @cached_property
    def fixed(self) -> Tensor:
        """The variables that bounds hold."""
        fixed, bounds = self.side != 0, self.structure.bounds
        for more in (self.structure.pinned, bounds.fixed, self.steep):
            fixed = fixed if more is None else fixed | more
        return fixed

    @cached_property
    def may_hide_flatness(self) -> Tensor | None:
        """The instances with rounded data whose solution was not tested for being the only one."""
        record, is_unique = self.record, self.record.best.is_unique
        if record.y.dtype == torch.float64 or self.shift is not None:
            return None
        if is_unique is None:
            return None if self.structure.is_strictly_monotone else self.ok
        if self.options.nearest and not record.misses_nearest:
            return None
        return unknown if (unknown := self.ok & ~is_unique).any() else None
