"""The charts of TensorBoard's Custom Scalars tab."""

from collections.abc import Collection

from .._result import Status

Charts = dict[str, str]  # by title, a pattern for the tags

_CAUSES = {
    Status.MAX_ITER: "out of iterations",
    Status.STALLED: "no more progress",
    Status.INFEASIBLE: "empty set",
    Status.NOT_FINITE: "NaN or infinity",
    Status.DIVERGED: "no solution",
    Status.NOT_MONOTONE: "the operator",
    Status.NOT_CONVEX: "a constraint",
    Status.NOT_DETERMINISTIC: "randomness",
    Status.NO_INTERIOR: "flat set",
    Status.TIME_LIMIT: "out of time",
    Status.STOPPED: "by a callback",
}
_EACH_CALL = {
    "Margin and cost of each call": {
        "Monotonicity (below 0 is unsafe)": "fspa_calls/monotonicity",
        "Solver steps": "fspa_calls/steps",
        "Seconds": "fspa_calls/seconds",
    },
    "The answer of each call": {
        "Residual (log10)": "fspa_calls_log10/residual",
        "Constraint violation (log10)": "fspa_calls_log10/feasibility",
        "Minty gap, upper bound (log10)": "fspa_calls_log10/minty_gap",
    },
}
_EACH_STEP = {
    "Each step of the traced calls": {
        "Residual (log10)": "fspa_inner_log10/residual",
        "Constraint violation (log10)": "fspa_inner_log10/feasibility",
        "Minty gap, upper bound (log10)": "fspa_inner_log10/minty_gap",
    },
}
_DETAILS = {
    "The backward pass of each call": {"Residual (log10)": "fspa_calls_log10/backward_residual"},
    "Each outer iteration of the traced calls": {
        "Residual (log10)": "fspa_log10/residual",
        "Step length (log10)": "fspa_log10/step",
        "Constraint violation (log10)": "fspa_log10/feasibility",
        "Minty gap, both bounds (log10)": "fspa_log10/minty_gap",
    },
}


def layout(statuses: Collection[str], has_many_calls: bool) -> dict[str, dict[str, list[object]]]:
    """The layout for `add_custom_scalars`, given the names of the statuses that have occurred.

    All curves of a run share a colour, so each cause of failure gets a chart of its own. A lone
    solve leads with its steps, since its figures for each call are single dots.
    """
    failures: Charts = {"Any cause": "fspa_failed/any"} | {
        f"{status.name}: {cause}": f"fspa_failed/{status.name}"
        for status, cause in _CAUSES.items()
        if status.name in statuses
    }
    failures["Gradients: inexact or withheld"] = "fspa_calls/gradients_failed"
    each_call = {"Share of the batch that failed, by cause": failures} | _EACH_CALL
    leading = each_call | _EACH_STEP if has_many_calls else _EACH_STEP | each_call
    return {
        group: {title: ["Multiline", [pattern]] for title, pattern in charts.items()}
        for group, charts in (leading | _DETAILS).items()
    }
