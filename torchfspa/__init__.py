"""A differentiable, batched solver for monotone variational inequalities."""

from . import baselines, certificates, problems, sources
from ._blocks.game import Game
from ._blocks.learned import ConvexGradient, LearnedConstraint, MonotoneLinear, MonotoneNetwork
from ._blocks.norms import L1Ball, LinfBall, MixedNorm, SecondOrderCone
from ._blocks.operators import Affine, Sum, Tikhonov
from ._blocks.polyhedra import Box, Polyhedron, Simplex
from ._blocks.psd_cone import PSDCone
from ._blocks.quadratics import Ball, Quadratics
from ._blocks.set_valued import L1, GroupLasso, Prox, SetValued, Subdifferential
from ._fspa.monitor import State
from ._fspa.oracle import Iterate, Oracle, Proposal
from ._layer import FSPALayer
from ._oracles.affine import AffineOracle
from ._oracles.bundle import BundleOracle
from ._oracles.candidate import CandidateOracle
from ._oracles.forward import ForwardOracle
from ._oracles.net import NetOracle
from ._oracles.newton import NewtonOracle
from ._problem.problem import Problem
from ._report.monotonicity import find_monotonicity_violation
from ._report.tensorboard import TensorBoardLogger
from ._result import ConvergenceError, ConvergenceWarning, Result, Status
from ._saved import keep_pickles_stable as _keep_pickles_stable
from ._solve import minimize, project, solve

__version__ = "0.1.0"
__all__ = [
    "L1",
    "Affine",
    "AffineOracle",
    "Ball",
    "Box",
    "BundleOracle",
    "CandidateOracle",
    "ConvergenceError",
    "ConvergenceWarning",
    "ConvexGradient",
    "FSPALayer",
    "ForwardOracle",
    "Game",
    "GroupLasso",
    "Iterate",
    "L1Ball",
    "LearnedConstraint",
    "LinfBall",
    "MixedNorm",
    "MonotoneLinear",
    "MonotoneNetwork",
    "NetOracle",
    "NewtonOracle",
    "Oracle",
    "PSDCone",
    "Polyhedron",
    "Problem",
    "Proposal",
    "Prox",
    "Quadratics",
    "Result",
    "SecondOrderCone",
    "SetValued",
    "Simplex",
    "State",
    "Status",
    "Subdifferential",
    "Sum",
    "TensorBoardLogger",
    "Tikhonov",
    "baselines",
    "certificates",
    "find_monotonicity_violation",
    "minimize",
    "problems",
    "project",
    "solve",
    "sources",
]

_keep_pickles_stable([__name__, sources.__name__])
