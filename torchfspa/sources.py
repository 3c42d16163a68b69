"""Sources of candidates for `CandidateOracle`. Any other oracle can be a source too."""

from ._oracles.trial_points import (
    AcceleratedSteps,
    EarlierPoints,
    ProjectedSteps,
    RandomSamples,
    RelaxedProjections,
)

__all__ = [
    "AcceleratedSteps",
    "EarlierPoints",
    "ProjectedSteps",
    "RandomSamples",
    "RelaxedProjections",
]
