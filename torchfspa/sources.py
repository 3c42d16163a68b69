"""Sources of candidates for `CandidateOracle`. Each is an oracle, and any oracle can be a source."""

from ._oracles.sources import EarlierPoints, ProjectedSteps, RandomSamples, RelaxedProjections

__all__ = ["EarlierPoints", "ProjectedSteps", "RandomSamples", "RelaxedProjections"]

for _name in __all__:
    globals()[_name].__module__ = __name__
