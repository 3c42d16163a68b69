"""What a solve leaves for the layer's next call."""

import torch

from .._fspa.record import Record
from .._methods.forward_backward import ForwardBackward
from .._problem.analysis import Analysis, Facts
from .._problem.jacobians import Form
from .._problem.problem import Problem

_REST = 30  # calls without first-order steps, after they have left the work to dense Newton steps


def facts_of(problem: Problem) -> dict[str, Facts]:
    found = {function.name: function.lasting_facts() for function in problem.functions}
    return {name: facts for name, facts in found.items() if facts is not None}


def analysis_of(record: Record) -> Analysis:
    left, step_length = record.linearisation, None
    if left.step_length is not None and record.all_converged:
        least, most = torch.stack(left.step_length.aminmax()).tolist()
        step_length = (least * most) ** 0.5 if most <= 4 * least else None
    rest = max(record.problem.frame.analysis.rest - 1, 0)
    was_handed_on = ForwardBackward.name in record.steps.counts and left.model is not None
    if was_handed_on and left.model and left.model.form is Form.DENSE and record.is_unique:
        rest = _REST
    return Analysis(facts_of(record.problem), step_length, rest if record.all_converged else 0)
