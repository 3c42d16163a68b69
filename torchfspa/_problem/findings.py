"""What one solve learns of its instances as it goes. The problem itself never changes."""

from dataclasses import dataclass, field

from torch import Tensor

from .._linalg.vectors import any_of


@dataclass(frozen=True)
class Interior:
    point: Tensor
    is_usable: Tensor  # per instance: the point is feasible, within the allowance
    allowance: Tensor | None = None  # the violation accepted of each piece, if the set is thin


@dataclass
class Findings:
    status: Tensor  # nonzero for an instance that is known to have failed
    deadline: float  # brought forward once no work is left that could end before it
    notes: list[str] = field(default_factory=list)
    interior: Interior | None = None  # once it has been searched for
    not_monotone: Tensor | None = None  # the instances with evidence of that, if there are any

    def fail(self, mask: Tensor, status: int) -> None:
        self.status = self.status.masked_fill(mask & (self.status == 0), status)

    def note_not_monotone(self, found: Tensor) -> Tensor:
        """Records evidence against monotonicity, and returns the instances that have any."""
        if self.not_monotone is None and not any_of(found):
            return found
        self.not_monotone = found if self.not_monotone is None else self.not_monotone | found
        return self.not_monotone
