"""Rough times for the work that a problem needs, in seconds on a small CPU.

They only rank the methods. An estimate that is off by a factor moves the size at which one method
takes over from another, and costs at most that factor there.
"""

from dataclasses import dataclass

from torch import Tensor

from .._linalg.limits import MOST_ENTRIES
from .jacobians import Form
from .structure import Structure

CALL = 1e-5  # one tensor operation, with the Python around it
FLOP = 2e-11  # in a matrix product
ENTRY = 1e-9  # one pass over one number
ALWAYS_DENSE = 64  # variables; below this, finding a sparsity pattern costs more than it saves
_WIDTH = 500  # a plain function is taken to mix each variable with at most this many others
_READING = 200 * CALL  # to find a sparse matrix in an autograd graph
_NEWTON_STEPS = 10
_USUAL_PRODUCTS = 12  # of an iterative backward solve
_LAST_RESORT = 30.0  # seconds; a dense solve that would take longer is not tried after GMRES


@dataclass(frozen=True)
class Costs:
    structure: Structure
    batch: int
    n: int
    rows: int
    is_cpu: bool

    @staticmethod
    def of(structure: Structure, x: Tensor) -> "Costs":
        return Costs(structure, len(x), x.shape[-1], structure.row_count, x.is_cpu)

    @property
    def _arithmetic(self) -> float:
        """Of one evaluation."""
        return 2 * FLOP * self.batch * self.n * min(self.n, _WIDTH)

    @property
    def first_order_step(self) -> float:
        return (
            (25 + self.structure.gradient_calls) * CALL
            + self._arithmetic
            + 30 * ENTRY * self.batch * self.n
        )

    @property
    def matrices(self) -> int:
        """How many different Jacobians of the operator there are."""
        return 1 if all(part.is_shared for part in self.structure.fields) else self.batch

    @property
    def jacobian(self) -> float:
        """A row at a time. Instances that share the matrix work out different rows."""
        if all(part.is_affine and part.jacobian for part in self.structure.fields):
            return 0.0
        return 30 * CALL + self._arithmetic * self.n * self.matrices / self.batch

    @property
    def dense_step(self) -> float:
        """A Jacobian, and an LU factorisation for each instance."""
        size = self.n + min(self.rows, self.n)
        return self.jacobian + self.batch * (2 * FLOP * size**3 + 10 * ENTRY * size**2)

    @property
    def is_dense_cheaper(self) -> bool:
        """Than an iteration, for one linear solve."""
        return self.dense_step < _USUAL_PRODUCTS * self.first_order_step * (1 + bool(self.rows))

    @property
    def dense_entries(self) -> float:
        """In the Jacobians. Their factors are made in parts, so those do not count."""
        of_rows = sum(
            part.count * (1 if part.is_shared else self.batch) for part in self.structure.rows
        )
        curvature = 0 if self.structure.has_flat_rows else self.batch
        return self.n * (self.n * max(self.matrices, curvature) + of_rows)

    def newton(self, form: Form) -> float:
        """A whole solve with the matrices in this form."""
        numbers = self.batch * (self.n + self.rows)
        if form is Form.DENSE:
            step = self.dense_step
        elif form is Form.SPARSE:
            step = 2000 * ENTRY * numbers
        else:  # a hundred products, each with its orthogonalisation and its active rows
            held = min(self.rows, self.n) * self.batch * self.n
            step = 100 * (2 * self.first_order_step + ENTRY * held)
        return _NEWTON_STEPS * ((400 + 3 * self.structure.gradient_calls) * CALL + step)

    def forms(self, dense: bool | None = None) -> list[Form]:
        """In the order to try them. The sparse form soon shows whether it fits."""
        fits = self.dense_entries <= MOST_ENTRIES
        if dense and not fits:
            raise ValueError(
                f"Dense Jacobians for this problem would hold {self.dense_entries:,.0f} numbers, "
                f"and the limit is {MOST_ENTRIES:,}. Use NewtonOracle() without dense=True."
            )
        if dense is not None:
            return [Form.DENSE if dense else Form.IMPLICIT]
        if fits and self.newton(Form.DENSE) <= self.newton(Form.IMPLICIT):
            is_read_once = self.structure.is_affine
            is_worth_reading = self.n > ALWAYS_DENSE and (
                is_read_once or self.dense_step > _READING
            )
            # A sparse factorisation would take the data off its device.
            return [Form.SPARSE, Form.DENSE] if is_worth_reading and self.is_cpu else [Form.DENSE]
        is_bearable = fits and self.newton(Form.DENSE) <= _LAST_RESORT
        return [Form.SPARSE, Form.IMPLICIT, *[Form.DENSE] * is_bearable]
