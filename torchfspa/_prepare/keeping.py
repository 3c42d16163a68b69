"""What a solve leaves for the layer's next call."""

import torch
from torch import Tensor
from torch.nn.functional import batch_norm

from .._fspa.record import Record
from .._methods.forward_backward import ForwardBackward
from .._problem.analysis import Analysis, Facts
from .._problem.calls import UserFunction
from .._problem.jacobians import Form
from .._problem.problem import Problem

_REST = 30  # calls without first-order steps, after they have left the work to dense Newton steps
_STEP_SPREAD = 4  # the longest step of a batch over its shortest


def facts_of(problem: Problem) -> dict[str, Facts]:
    found = {function.name: function.lasting_facts() for function in problem.functions}
    return {name: facts for name, facts in found.items() if facts is not None}


def _could_mix(function: UserFunction, x: Tensor) -> bool:
    """Whether some numbers would make the program mix instances, although today's do not.

    A NaN crosses a weight of zero, so it shows every way from one instance to another.
    """
    if function.tape is None or function.is_declared or len(x) == 1:
        return False
    operations = function.tape.program.operations
    if any(one.function is batch_norm and ("training", True) in one.named for one in operations):
        return True  # and a replay would spoil its running statistics
    places = torch.arange(len(x), device=x.device)[:, None]
    try:
        usual = function.tape.replay(function.frame.unflatten(x.clone())).reshape(len(x), -1)
        for is_spoiled in (places < len(x) // 2, places % 2 == 1):
            point = function.frame.unflatten(x.masked_fill(is_spoiled, torch.nan))
            values = function.tape.replay(point).reshape(len(x), -1)
            if (values.isnan() & ~usual.isnan() & ~is_spoiled).any():
                return True
    except (RuntimeError, IndexError):
        return True
    return False


def _is_shared(facts: Facts) -> bool:
    return facts.traits.is_shared or (facts.gradient is not None and facts.gradient.is_shared)


def analysis_of(record: Record) -> Analysis:
    if not record.all_converged:
        return Analysis(_lasting_facts(record))
    return Analysis(_lasting_facts(record), _step_length(record), _rest(record))


def _lasting_facts(record: Record) -> dict[str, Facts]:
    problem = record.problem
    facts, known = facts_of(problem), problem.frame.analysis.functions
    for function in problem.functions:
        old, new = known.get(function.name), facts.get(function.name)
        is_new = new is not None and (old is None or old.program is not new.program)
        if is_new and _could_mix(function, record.y):
            del facts[function.name]
    if len(record.steps.seconds) > 1:  # the first method did not do, perhaps for a stale hint
        return {name: one for name, one in facts.items() if not _is_shared(one)}
    return facts


def _step_length(record: Record) -> float | None:
    """One for the whole batch, if the instances agree on it."""
    if (lengths := record.linearisation.step_length) is None:
        return None
    least, most = torch.stack(lengths.aminmax()).tolist()
    return (least * most) ** 0.5 if most <= _STEP_SPREAD * least else None


def _rest(record: Record) -> int:
    model = record.linearisation.model
    was_handed_on = model is not None and ForwardBackward.name in record.steps.counts
    if model and was_handed_on and model.form is Form.DENSE and record.is_unique:
        return _REST
    return max(record.problem.frame.analysis.rest - 1, 0)
