"""Sources of candidates for `CandidateOracle`. Any other oracle can be a source too."""

from ._oracles.sources import EarlierPoints, ProjectedSteps, RandomSamples, RelaxedProjections

__all__ = ["EarlierPoints", "ProjectedSteps", "RandomSamples", "RelaxedProjections"]
