"""What a layer keeps between its calls. It holds no tensors, and is never changed.

`Facts` follow from a function's program, so they hold whatever its numbers are. They are used only
once this call's program has been seen to be the same. *Hints* are observations, which choose what
is tried first. No answer rests on one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from .program import Program


@dataclass(frozen=True)
class Traits:
    """Of one map. `Map` says what each means."""

    is_affine: bool = False
    is_entrywise: bool = False
    is_smooth: bool = False
    has_poles: bool = True
    learns_slopes: bool = True
    order: int = 2
    is_shared: bool = field(default=False, compare=False)  # a hint


@dataclass(frozen=True)
class Facts:
    program: Program | None  # None if the rest holds for this call alone
    traits: Traits = Traits()
    gradient: Traits | None = None  # of a potential without kinks
    # What tracing found, if the function has operations that could make a kink or a pole. Which
    # of them do depends on the numbers, so such a function is traced in every call.
    traced: tuple[object, ...] | None = None
    widens: bool | None = field(default=None, compare=False)  # it can be run in float64
    may_have_bounds: bool = field(default=True, compare=False)  # a hint


@dataclass(frozen=True)
class Analysis:
    functions: Mapping[str, Facts] = field(default_factory=dict)  # by each function's name
    # Hints: what worked for first-order steps, or for how many more calls they are left out.
    step_length: float | None = field(default=None, compare=False)
    rest: int = field(default=0, compare=False)
