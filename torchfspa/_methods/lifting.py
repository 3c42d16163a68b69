"""Kinks as rows: each is replaced by a value that must be at least the kink's own.

By the rules of convexity a function rises with the value of each of its kinks, so the new values
settle on the true ones wherever that matters. The rows' multipliers give the subgradients.
`epigraphs.py` has the new variables and the rows for each kind of kink.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kinks.arguments import KinkArguments, Treatable, widths_of
from .._kinks.sets import DualSet
from .._kinks.treatments import Selection, Treatment
from .._linalg.probing import nearby
from .._linalg.vectors import concatenate, first_positive, ratio
from .._problem.autodiff import value_and_vjp, vjp
from .._problem.graph import read_graph
from .._problem.structure import Bounds, Map, Side, Structure
from .._problem.upstream import leaf
from .cones.product import ConeBlock, Cones
from .epigraphs import Epigraph, Rows, epigraph_of, has_cones
from .subproblem import Point


@dataclass(frozen=True)
class _Lifted:
    """One kink. The counts are for all of its groups together."""

    kind: DualSet
    epigraph: Epigraph
    groups: int
    variable_count: int
    row_counts: tuple[int, int]  # the plain ones, and those in cones
    # A cone's rows share one scale, so its variables are measured in the unit of its argument.
    unit: Tensor | None

    @staticmethod
    def of(kind: DualSet, z: Tensor, unit: Tensor | None = None) -> "_Lifted":
        epigraph, z = epigraph_of(kind, z.shape[-1]), z[:1]
        plain, conic = epigraph.rows(z, variables := epigraph.variables(z))
        counts = plain.numel(), conic.numel()
        return _Lifted(kind, epigraph, z.shape[1], variables.numel(), counts, unit)

    def _by_group(self, variables: Tensor) -> Tensor:
        variables = variables.unflatten(-1, (self.groups, -1))
        return variables if self.unit is None else variables * self.unit

    def value(self, variables: Tensor) -> Tensor:
        """A new tensor, since the user's code may write into it."""
        return self.epigraph.value(self._by_group(variables)).clone()

    def variables(self, z: Tensor) -> Tensor:
        variables = self.epigraph.variables(z)
        return (variables if self.unit is None else variables / self.unit).flatten(1)

    def rows(self, z: Tensor, variables: Tensor) -> Rows:
        return Rows(*(part.flatten(1) for part in self.epigraph.rows(z, self._by_group(variables))))

    def subgradient(self, multipliers: Rows) -> tuple[Tensor, Tensor]:
        """From its rows' multipliers. Also returns the weight with which the kink counts."""
        plain, conic = (
            part.unflatten(-1, (self.groups, part.shape[-1] // self.groups)) for part in multipliers
        )
        force, weight = self.epigraph.pressure(Rows(plain.clamp(min=0), conic))
        return ratio(force, weight), weight


class _Substitution(Treatment):
    """Gives each lifted kink its value, and collects the rows. The others go to `rest`."""

    def __init__(
        self, kinks: dict[str, _Lifted], variables: Tensor, rest: Treatment | None
    ) -> None:
        super().__init__()
        parts = variables.split([kink.variable_count for kink in kinks.values()], -1)
        self._kinks, self._variables, self._rest = kinks, dict(zip(kinks, parts, strict=True)), rest

    def kink(self, site: str, kind: DualSet, z: Tensor) -> Tensor | None:
        if site not in self._kinks:
            return self._rest.kink(site, kind, z) if self._rest else None
        self.arguments[site] = z.clone()  # the user's code may write into it later
        return self._kinks[site].value(self._variables[site])

    def rows(self, at_start: dict[str, Tensor]) -> list[Tensor]:
        """Every kink's plain rows, and then those in cones."""
        arguments = at_start | self.arguments
        each = [
            kink.rows(arguments[site], self._variables[site]) for site, kink in self._kinks.items()
        ]
        parts = (*(one.plain for one in each), *(one.conic for one in each))
        return [part for part in parts if part.shape[-1]]


class Lifting:
    """The lifted rows are the problem's inequalities, then the kinks', then its equalities."""

    def __init__(
        self,
        structure: Structure,
        potentials: Sequence[Treatable],
        proxes: Mapping[str, Treatable],
        x: Tensor,
        with_cones: bool,
    ) -> None:
        self._original, self._proxes, self.n = structure, proxes, x.shape[-1]
        inequalities, total = [], 0
        for part in structure.rows:
            if total < structure.inequalities:
                inequalities.append(part)
            total += part.count
        self._functions = [*(part.call for part in inequalities), *potentials, *proxes.values()]
        self._inequalities, self._potentials = inequalities, [*potentials, *proxes.values()]
        self._start, self._at_start = x, (seen := KinkArguments(self._functions, x))
        self._kinks = {
            site: _Lifted.of(kind, seen.values[site])
            for site, kind in seen.kinds.items()
            if kind.is_polyhedral
        }
        if with_cones:
            self._kinks |= self._conic_kinks()
        kinks, first = self._kinks.values(), structure.inequalities
        self._row_counts = [kink.row_counts[part] for part in (0, 1) for kink in kinks]
        self.kink_rows = slice(first, first + sum(self._row_counts))
        self.size = self.n + sum(kink.variable_count for kink in kinks)
        self.cones = self._cones()
        self._remaining = frozenset(structure.kinks - {kink.kind for kink in kinks})

    @cached_property
    def _slopes(self) -> dict[str, Tensor]:
        """Of each kink's argument at the start, as every variable moves by about one."""
        span = self._start.abs().amax(-1, True).clamp(min=1)
        return {site: one / span[..., None] for site, one in self._at_start.slopes(span).items()}

    def _conic_kinks(self) -> dict[str, _Lifted]:
        """With equal cones next to each other, so that one batched operation serves them all."""
        kinks = {}
        for site, kind in self._at_start.kinds.items():
            if has_cones(kind):
                # A power of two, so that rounding does not tell equal instances apart.
                unit = first_positive(self._slopes[site].abs().amax(-1)).log2().floor().exp2()
                kinks[site] = _Lifted.of(kind, self._at_start.values[site], unit[..., None])
        return dict(sorted(kinks.items(), key=lambda item: repr(item[1].epigraph.cone)))

    def _cones(self) -> Cones:
        equalities = self._original.row_count - self._original.inequalities
        kinks, blocks = self._kinks.values(), []
        left = equalities + sum(kink.row_counts[1] for kink in kinks)
        for cone, run in groupby(kinks, lambda kink: kink.epigraph.cone):
            count = sum(kink.row_counts[1] for kink in run)
            if cone is not None:
                blocks.append(ConeBlock(cone, count // cone.size, left))
            left -= count
        return Cones(tuple(blocks))

    def _substitution(self, point: Tensor, rest: Treatment | None) -> _Substitution:
        return _Substitution(self._kinks, point[:, self.n :], rest)

    def _rows(self, point: Tensor, rest: Treatment | None) -> Tensor:
        kinks = self._substitution(point, rest)
        values = [function(point[:, : self.n], kinks) for function in self._functions]
        of_kinks = kinks.rows(self._at_start.values)
        return concatenate([*values[: len(self._inequalities)], *of_kinks], point)

    def _gradient(self, point: Tensor, rest: Treatment | None) -> Tensor:
        def total(lifted: Tensor) -> Tensor:
            kinks = self._substitution(lifted, rest)
            return torch.cat([f(lifted[:, : self.n], kinks) for f in self._potentials], -1)

        return value_and_vjp(total, point)[1]

    def structure(self, x: Tensor) -> Structure:
        original, n, extra = self._original, self.n, self.size - self.n
        start = self.point(x)

        def widened(part: Map, columns: int) -> Map:
            def call(point: Tensor, treatment: Treatment | None) -> Tensor:
                return pad(part.call(point[:, :n], treatment), (0, columns))

            return Map(call, part.count + columns, part.is_affine, order=part.order)

        def examined(call: Treatable, count: int, is_symmetric: bool) -> Map:
            with torch.enable_grad():
                output = call(point := leaf(nearby(start, 0.1)), None)
            is_affine = read_graph(output, point).is_affine and not self._remaining
            recording = (output, point) if is_affine else None
            return Map(call, count, is_affine, is_symmetric=is_symmetric, recording=recording)

        fields = [widened(part, extra) for part in original.single_valued]
        fields += [examined(self._gradient, self.size, True)] if self._potentials else []
        count = self.kink_rows.stop
        equalities = [widened(part, 0) for part in original.rows[len(self._inequalities) :]]
        sides = (
            side and Side(pad(side.limit, (0, extra), value=sign * torch.inf), side.piece)
            for sign, side in ((-1, original.bounds.lower), (1, original.bounds.upper))
        )
        return replace(
            original,
            fields=tuple(fields),
            rows=(examined(self._rows, count, False), *equalities),
            inequalities=count,
            bounds=Bounds(*sides),
            kinks=self._remaining,
            has_prox=False,
            pinned=None if original.pinned is None else pad(original.pinned, (0, extra)),
        )

    def point(self, x: Tensor) -> Tensor:
        """With the new variables at the kinks' own values."""
        is_start = x is self._start or (x.is_cpu and torch.equal(x, self._start))
        arguments = self._at_start.values if is_start else self._at_start.at(x)
        variables = (kink.variables(arguments[site]) for site, kink in self._kinks.items())
        return torch.cat([x, *variables], -1)

    def widths(self, span: Tensor) -> dict[str, Tensor]:
        """`Model.widths` without an evaluation, for a problem that lifting makes affine."""
        return widths_of({site: one * span[..., None] for site, one in self._slopes.items()})

    def lowered(self, point: Point, widths: dict[str, Tensor], span: Tensor) -> Point:
        """The point of the problem itself, with a subgradient for each kink and prox."""
        n, x, duals = self.n, point.x[:, : self.n], {}
        arguments = cache(partial(self._at_start.at, x))
        shares = point.weights[:, self.kink_rows].split(self._row_counts, -1)
        for place, (site, kink) in enumerate(self._kinks.items()):
            duals[site], weight = kink.subgradient(Rows(*shares[place :: len(self._kinks)]))
            if (unused := weight == 0).any():  # such a kink keeps its ordinary subgradient
                width = widths.get(site, span[:, 0])[:, None, None]
                steep = arguments()[site] / (torch.finfo(x.dtype).eps * width)
                duals[site] = torch.where(unused, kink.kind.project(steep), duals[site])
        selection = Selection(point.selection.duals | duals, dict(widths))
        as_given = Selection(duals, dict.fromkeys(duals, torch.full_like(x[:, 0], torch.inf)))
        for site, potential in self._proxes.items():
            selection.duals[site] = _slope(potential, x, Treatment(as_given))
            # The subgradient itself may be zero, so its size is taken from either side.
            size = torch.cat(
                [_slope(potential, nearby(x, sign * span), None) for sign in (-1, 1)], -1
            )
            selection.widths[site] = span[:, 0] / first_positive(size.abs().amax(-1))

        def kept(rows: Tensor) -> Tensor:
            return torch.cat([rows[:, : self.kink_rows.start], rows[:, self.kink_rows.stop :]], -1)

        parts = x, kept(point.weights), kept(point.held), point.side[:, :n], point.force[:, :n]
        return Point(*parts, point.error, selection)


def _slope(potential: Treatable, x: Tensor, treatment: Treatment | None) -> Tensor:
    with torch.enable_grad():
        value = potential(z := leaf(x), treatment)
    return vjp([value], z, [torch.ones_like(value)])
