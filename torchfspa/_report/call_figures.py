"""Figures on a call's answer that are worked out only for a logger."""

import torch
from torch import Tensor

from .._fspa.record import Record
from .._linalg.vectors import finite_or
from .._solution.curvature import least_slope


def call_figures(record: Record) -> dict[str, Tensor]:
    """The answer's feasibility, an upper bound on its Minty gap, and the operator's least slope."""
    if not record.iterations.any():
        return {}
    figures = record.steps.figures(record.best.cut)
    slopes = least_slope(record.problem, record.y)
    if slopes is not None and slopes.isfinite().any():
        figures["monotonicity"] = finite_or(slopes, torch.inf).amin()
    return figures
