"""The linear systems of a problem with cones, whose rows turn with the frames at every step."""

from ..._kkt_systems.linear import Linear
from ..._kkt_systems.system import System, Terms
from ..._linalg.forms import Dense, Matrix
from ..._linalg.sparse import Sparse
from .null_space import NullSpace, ReducedSystem
from .product import Cones, Rotation


class ConeSystems:
    """It keeps what one step can lend to the next. Without cones it factors J as it is."""

    def __init__(self, cones: Cones, null_space: NullSpace | None = None) -> None:
        self.cones, self._null_space = cones, null_space
        self._earlier: Linear | None = None  # for its order of elimination

    def factor(self, linear: Linear, rotation: Rotation, terms: Terms) -> System:
        """The compliance, the bottom of the right side and the dual are all in the frames."""
        if not self.cones:
            return linear.factor(terms)
        if self._null_space is not None:
            return ReducedSystem(self._null_space, linear, rotation, terms)
        rows: Matrix
        if isinstance(linear.rows, Sparse):
            rows = rotation.of_sparse(linear.rows, terms.diagonal)
        else:
            rows = Dense(rotation.of_dense(linear.rows.dense(), len(terms.live)))
        self._earlier = Linear(linear.hessian, rows, self._earlier)
        return self._earlier.factor(terms)
