"""Polyhedral kinks as rows: each gets a new variable that must be at least the kink's value.

By the rules of convexity a function rises with the value of each of its kinks, so the new variables
settle on those values wherever that matters. Their multipliers give the subgradients.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kinks.sets import DualSet
from .._kinks.treatments import Selection, Treatment
from .._linalg.vectors import concatenate, first_positive, probes, ratio
from .._problem.autodiff import leaf, pull, value_and_pull
from .._problem.graph import read_graph
from .._problem.structure import Bounds, Map, Side, Structure
from .subproblem import Point

Function = Callable[[Tensor, Treatment | None], Tensor]


class _Substitution(Treatment):
    """Gives each lifted kink its variable, and collects the rows. The others go to `rest`."""

    def __init__(self, values: dict[str, Tensor], rest: Treatment | None) -> None:
        super().__init__()
        self._values, self._rest = values, rest
        self.rows: list[Tensor] = []

    def kink(self, site: str, kind: DualSet, z: Tensor) -> Tensor | None:
        if site not in self._values:
            return self._rest.kink(site, kind, z) if self._rest else None
        assert kind.epigraph is not None
        self.rows.append(kind.epigraph(z, self._values[site][..., None]).flatten(1))
        return self._values[site].clone()  # the user's code may write into it


class Lifting:
    """The lifted rows are the problem's inequalities, then the kinks', then its equalities."""

    def __init__(
        self,
        structure: Structure,
        potentials: Sequence[Function],
        proxes: Mapping[str, Function],
        x: Tensor,
    ) -> None:
        self._original, self._proxes, self.n = structure, proxes, x.shape[-1]
        inequalities, total = [], 0
        for part in structure.rows:
            if total < structure.inequalities:
                inequalities.append(part)
            total += part.count
        self._functions = [*(part.call for part in inequalities), *potentials, *proxes.values()]
        seen = self._observe(x)
        self._kinds = {site: kind for site, kind in seen.kinds.items() if kind.epigraph}
        self._groups = [seen.arguments[site].shape[1] for site in self._kinds]
        self._row_counts = [
            kind.epigraph(z := seen.arguments[site], z[..., :1])[0].numel()
            for site, kind in self._kinds.items()
            if kind.epigraph
        ]
        self.size = self.n + sum(self._groups)
        self._inequalities, self._potentials = inequalities, [*potentials, *proxes.values()]

    def _observe(self, x: Tensor) -> Treatment:
        seen = Treatment()
        for function in self._functions:
            function(x, seen)
        return seen

    def _substitution(self, point: Tensor, rest: Treatment | None) -> _Substitution:
        values = point[:, self.n :].split(self._groups, -1)
        return _Substitution(dict(zip(self._kinds, values, strict=True)), rest)

    def _rows(self, point: Tensor, rest: Treatment | None) -> Tensor:
        kinks = self._substitution(point, rest)
        values = [function(point[:, : self.n], kinks) for function in self._functions]
        return concatenate([*values[: len(self._inequalities)], *kinks.rows], point)

    def _gradient(self, point: Tensor, rest: Treatment | None) -> Tensor:
        def total(lifted: Tensor) -> Tensor:
            kinks = self._substitution(lifted, rest)
            return torch.cat([f(lifted[:, : self.n], kinks) for f in self._potentials], -1)

        return value_and_pull(total, point)[1]

    def structure(self, x: Tensor) -> Structure:
        original, n, extra = self._original, self.n, self.size - self.n

        def widened(part: Map, columns: int) -> Map:
            def call(point: Tensor, treatment: Treatment | None) -> Tensor:
                return pad(part.call(point[:, :n], treatment), (0, columns))

            return Map(call, part.count + columns, part.is_affine, order=part.order)

        def examined(call: Function, count: int, is_symmetric: bool) -> Map:
            start = self.point(x)
            with torch.enable_grad():
                output = call(point := leaf(start + 0.1 * probes(1, self.size, x)[0]), None)
            is_affine = read_graph(output, point).is_affine and all(
                k.epigraph for k in original.kinks
            )
            return Map(call, count, is_affine, is_symmetric=is_symmetric)

        fields = [widened(part, extra) for part in original.fields if not part.is_symmetric]
        fields += [examined(self._gradient, self.size, True)] if self._potentials else []
        count = original.inequalities + sum(self._row_counts)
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
            kinks=frozenset(kind for kind in original.kinks if not kind.epigraph),
            has_prox=False,
            pinned=None if original.pinned is None else pad(original.pinned, (0, extra)),
        )

    def point(self, x: Tensor) -> Tensor:
        """With each new variable at its kink's value."""
        arguments = self._observe(x).arguments
        return torch.cat(
            [x, *(kind.support(arguments[site]) for site, kind in self._kinds.items())], -1
        )

    def lowered(self, point: Point, widths: dict[str, Tensor], span: Tensor) -> Point:
        """The point of the problem itself, with a subgradient for each kink and prox."""
        n, first = self.n, self._original.inequalities
        last = first + sum(self._row_counts)
        duals = {}
        shares = point.weights[:, first:last].clamp(min=0).split(self._row_counts, -1)
        for (site, kind), share, groups in zip(
            self._kinds.items(), shares, self._groups, strict=True
        ):
            share = share.unflatten(-1, (groups, -1))
            duals[site] = kind.dual(ratio(share, share.sum(-1, keepdim=True)))
        x, arguments = point.x[:, :n], self._observe(point.x[:, :n]).arguments
        for (site, kind), share, groups in zip(
            self._kinds.items(), shares, self._groups, strict=True
        ):
            # A kink without weight keeps its ordinary subgradient.
            unused = share.unflatten(-1, (groups, -1)).sum(-1, keepdim=True) == 0
            if unused.any():
                width = widths.get(site, span[:, 0])[:, None, None]
                steep = arguments[site] / (torch.finfo(x.dtype).eps * width)
                duals[site] = torch.where(unused, kind.project(steep), duals[site])
        selection = Selection(point.selection.duals | duals, dict(widths))
        as_given = Selection(duals, dict.fromkeys(duals, torch.full_like(x[:, 0], torch.inf)))
        move = span * probes(1, n, x)[0]
        for site, potential in self._proxes.items():
            selection.duals[site] = _slope(potential, x, Treatment(as_given))
            # The subgradient itself may be zero, so its size is taken from either side.
            size = torch.cat([_slope(potential, x + sign * move, None) for sign in (-1, 1)], -1)
            selection.widths[site] = span[:, 0] / first_positive(size.abs().amax(-1))

        def kept(rows: Tensor) -> Tensor:
            return torch.cat([rows[:, :first], rows[:, last:]], -1)

        parts = x, kept(point.weights), kept(point.held), point.side[:, :n], point.force[:, :n]
        return Point(*parts, point.error, selection)


def _slope(potential: Function, x: Tensor, treatment: Treatment | None) -> Tensor:
    with torch.enable_grad():
        value = potential(z := leaf(x), treatment)
    return pull([value], z, [torch.ones_like(value)])
