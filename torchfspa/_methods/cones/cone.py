"""What the interior-point method, and the Newton steps that finish it, need of a cone.

A cone's rows say that -rows lies in it, and their multiplier lies in it too. Vectors have shape
(..., batch, groups, size), with one cone for each group. Each method works in an orthonormal frame
in which its linearised complementarity is diagonal. There the rows are like any others, each with a
compliance of its own, so the linear solvers need to know nothing of cones.
"""

from typing import NamedTuple, Protocol

from torch import Tensor


class ConeFrame(Protocol):
    """An orthogonal change of coordinates, for each instance and group."""

    def into(self, vector: Tensor) -> Tensor: ...
    def back(self, vector: Tensor) -> Tensor: ...


class Scaling(Protocol):
    """Nesterov and Todd's W, for which W y = W^-T s = l at a slack s and a multiplier y.

    With the cone's Jordan product o, Newton's equation for s o y = centre * identity is

        s + ds + W'W dy = W' u,   where   l o u = centre * identity - (W^-T ds) o (W dy)

    and the last term comes from a predictor step. `changes` stacks ds and dy.
    """

    frame: ConeFrame
    compliance: Tensor  # the diagonal of W'W in the frame

    def aim(self, centre: Tensor, changes: Tensor) -> Tensor:
        """W' u, for a centre of shape (batch, 1, 1)."""

    def falls(self, changes: Tensor) -> Tensor:
        """For s and for y, (2, batch, groups): one over the step that reaches the boundary."""


class ConeProjection(NamedTuple):
    point: Tensor
    frame: ConeFrame
    slopes: Tensor  # the diagonal of the projection's derivative in the frame


class Cone(Protocol):
    """The epigraph of one kind of kink. Cones of one kind and size compare equal."""

    @property
    def size(self) -> int: ...

    def identity(self, like: Tensor) -> Tensor:
        """The cone's central direction, (size,)."""

    def epigraph(self, z: Tensor, t: Tensor) -> Tensor:
        """The rows that hold where t is at least the kink's value at z."""

    def subgradient(self, multiplier: Tensor) -> Tensor:
        """The kink's, from a multiplier whose product with the identity is one."""

    def scaling(self, slack: Tensor, dual: Tensor) -> Scaling: ...
    def project(self, vector: Tensor) -> ConeProjection: ...
