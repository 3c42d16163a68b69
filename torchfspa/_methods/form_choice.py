"""The forms in which to try a problem's matrices, and with them the linear solver."""

from torch import Tensor

from .._problem.jacobians import Form

ALWAYS_DENSE = 64  # variables; below this, finding a sparsity pattern costs more than it saves
DENSE_FIRST = 400  # variables; up to here a factorisation beats Krylov iterations
MOST_DENSE_ENTRIES = 2**25  # in the Jacobians of a problem with more variables
MOST_SMALL_DENSE_ENTRIES = 2**27
_MOST_DENSE_WORK = 2**34  # about a second for each factorisation


def choose_forms(x: Tensor, n: int, rows: int, dense: bool | None = None) -> list[Form]:
    """The sparse form is passed over if the matrices, or their factors, turn out not to be."""
    entries = len(x) * n * (n + min(rows, 4 * n) + rows / 8)
    if dense and entries > MOST_SMALL_DENSE_ENTRIES:
        raise ValueError(
            f"Dense Jacobians for this problem would hold {entries:,.0f} numbers, and the limit is "
            f"{MOST_SMALL_DENSE_ENTRIES:,}. Use NewtonOracle() without dense=True."
        )
    if dense is not None:
        return [Form.DENSE if dense else Form.IMPLICIT]
    if n <= DENSE_FIRST and entries <= MOST_SMALL_DENSE_ENTRIES:
        # A sparse factorisation would take the data off its device.
        return [Form.SPARSE, Form.DENSE] if n > ALWAYS_DENSE and x.is_cpu else [Form.DENSE]
    fits = entries <= MOST_DENSE_ENTRIES and len(x) * n**3 <= _MOST_DENSE_WORK
    return [Form.SPARSE, Form.IMPLICIT, *([Form.DENSE] if fits else [])]
