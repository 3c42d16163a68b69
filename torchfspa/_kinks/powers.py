"""Powers that make a kink, as the root of a sum of squares does, and powers that smooth one."""

import math
from typing import Any

import torch
from torch import Tensor

from .._linalg.norm_ball import size_to_power
from .nodes import Kinks, Node, axes_of, grouped, is_same, kept_shape, sites_of
from .quadratic_forms import root_of_form


def rewrite_power(kinks: Kinks, call: Node) -> Tensor | None:
    power = _exponent(kinks, call)
    if power is None or power <= 0 or power == 1:
        return None
    if power > 1:
        return _power_of_kink(kinks, call.args[0], power)
    # Written out, a norm would have a gradient of NaN at zero.
    if (found := _terms(kinks, call.args[0], 1 / power)) is None:
        return root_of_form(kinks, call.args[0]) if power == 0.5 else None
    return kinks.norm(
        kinks.keep("terms", (), found.view_as(found)), -1, False, _exact_inverse(power)
    )


def _exponent(kinks: Kinks, call: Node) -> float | None:
    """The constant power to which an operation raises its first argument."""
    args = call.args
    if not args or call.kwargs or not isinstance(args[0], Tensor) or args[0].is_complex():
        return None
    if call.name == "pow" and len(args) == 2 and isinstance(args[1], int | float):
        return args[1]
    if call.name == "mul" and len(args) == 2 and is_same(kinks, *args):
        return 2
    return {"square": 2, "sqrt": 0.5}.get(call.name)


def _exact_inverse(power: float) -> float:
    """1 / (1 / 3) need not be 3."""
    return round(1 / power) if math.isclose(1 / power, round(1 / power)) else 1 / power


def _is_nonnegative(factor: Any) -> bool:
    return bool((factor >= 0).all()) if isinstance(factor, Tensor) else factor >= 0


def _power_of_kink(kinks: Kinks, base: Tensor, power: float) -> Tensor | None:
    """Above the first power, a size has a slope of zero where its kink was."""
    node = kinks.intact(base)
    if node is None or not node.sites:
        return None
    z = node.args[0]
    if (scaled := node.scaled()) is not None:
        inner, factor = scaled
        value = _power_of_kink(kinks, inner, power) if _is_nonnegative(factor) else None
        return None if value is None else kinks.follow(lambda: value * factor**power)
    if node.operation == "kink abs":
        return _size_to_power(kinks, z, power)
    if node.operation == "kink relu" and power != 2:
        kinks.sites = sites_of(kinks, z)
        return size_to_power(z, power) * (z > 0)
    if node.operation != "kink norm":
        return None
    _, axes, keepdim, order = node.args
    if power == order:
        terms = _size_to_power(kinks, z, power)
        return kinks.follow(lambda: terms.sum(axes, keepdim))
    if order != 2:
        return None
    kinks.sites = sites_of(kinks, z)
    return kinks.keep("size to power", (base, power), _length_to_power(node, power))


def _size_to_power(kinks: Kinks, z: Tensor, power: float) -> Tensor:
    kinks.sites = sites_of(kinks, z)
    value = z.square() if power == 2 else size_to_power(z, power)
    return kinks.keep("size to power", (z, power), value)


def _length_to_power(norm: Node, power: float) -> Tensor:
    """Of a 2-norm. At zero, each entry gets the curvature that it would have on its own."""
    z, axes, keepdim, _ = norm.args
    squares = z.square().sum(axes, keepdim)
    is_zero = squares.detach() == 0
    at_zero = size_to_power(z, power).sum(axes, keepdim)
    return torch.where(is_zero, at_zero, squares.masked_fill(is_zero, 1) ** (power / 2))


def _terms(kinks: Kinks, total: Any, power: float) -> Tensor | None:
    """A v with total = sum(|v|^power) along v's last dimension, if total was computed so."""
    node = kinks.intact(total)
    if node is None or total.is_complex():
        return None
    first = node.args[0]
    if node.operation == "size to power" and math.isclose(node.args[1], power):
        kinks.sites = kinks.sites | sites_of(kinks, first)
        return first[..., None]
    if (own := _exponent(kinks, node)) is not None and math.isclose(own, power) and own % 2 == 0:
        return first[..., None]
    if node.name in ("dot", "matmul", "inner") and power == 2 and len(node.args) == 2:
        return first if is_same(kinks, *node.args) and first.dim() == 1 else None
    if node.name in ("sum", "mean"):
        return _terms_of_reduction(kinks, node, power)
    if node.name in ("var", "mse_loss") and power == 2:
        return _deviations(node)
    if (scaled := node.scaled()) is not None:
        inner, factor = _terms(kinks, scaled[0], power), scaled[1]
        if inner is None or not _is_nonnegative(factor):
            return None
        root = factor ** (1 / power)
        return inner * (root[..., None] if isinstance(root, Tensor) else root)
    return _terms_of_sum(kinks, node, power)


def _terms_of_reduction(kinks: Kinks, node: Node, power: float) -> Tensor | None:
    given, entries = node.named("dim", "keepdim"), node.args[0]
    inner = None if given.keys() - {"dim", "keepdim"} else _terms(kinks, entries, power)
    if inner is None:
        return None
    axes = axes_of(given.get("dim"), entries)
    terms = grouped(inner, [*axes, entries.dim()])
    if node.name == "mean":
        terms = terms / math.prod(entries.shape[axis] for axis in axes) ** (1 / power)
    return terms.reshape(*kept_shape(entries, axes), -1) if given.get("keepdim") else terms


def _terms_of_sum(kinks: Kinks, node: Node, power: float) -> Tensor | None:
    parts = []
    for sign, operand in node.summands() or ():
        if isinstance(operand, int | float) and operand == 0:  # Python's sum starts with it
            continue
        if sign < 0 or (terms := _terms(kinks, operand, power)) is None:
            return None
        parts.append(terms.expand(*node.tensor.shape, -1))
    return torch.cat(parts, -1) if parts else None


def _deviations(node: Node) -> Tensor | None:
    """The terms of a variance, or of a mean squared error."""
    z = node.args[0]
    if z.is_complex():
        return None
    if node.name == "mse_loss":
        given = node.named("target")
        if any(given.get(name) is not None for name in ("size_average", "reduce", "weight")):
            return None
        errors, reduction = z - given["target"], given.get("reduction", "mean")
        if reduction == "none":
            return errors[..., None]
        return errors.flatten() / (errors.numel() ** 0.5 if reduction == "mean" else 1)
    given = node.named("dim", "unbiased", "keepdim")
    if isinstance(given.get("dim"), bool):
        given = {"unbiased": given["dim"]}
    entries = grouped(z, axes_of(given.get("dim"), z))
    correction = given.get("correction")
    count = entries.shape[-1] - (given.get("unbiased", 1) if correction is None else correction)
    if count <= 0:
        return None
    deviations = (entries - entries.mean(-1, True)) / count**0.5
    return deviations.reshape(*node.tensor.shape, -1)
