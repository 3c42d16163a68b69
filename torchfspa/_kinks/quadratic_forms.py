"""The root of a quadratic form: sqrt(z' S z) is the 2-norm of z R, for a constant S = R R'."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._linalg.precision import ULPS_OF_SUM
from .nodes import Kinks, axes_of, is_same

_OFF_TIP = 1e-6  # of the norm's terms; nearer its tip, S is taken to keep its rank


def root_of_form(kinks: Kinks, form: Tensor) -> Tensor | None:
    """sqrt(form), if the form was computed as z' S z. Its subgradient is finite at zero."""
    if (found := _operands(kinks, form)) is None:
        return None
    z, matrix, is_plain = found
    root = _Root.of(matrix) if is_plain else None
    if root is None:
        is_zero = form.detach() == 0
        return form.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)
    kinks.has_safer_values |= root.is_singular
    image = z @ root.factor
    value = kinks.norm(kinks.keep("terms", (), image), -1, False)
    is_learned = matrix.requires_grad or unpack_dual(matrix).tangent is not None
    if root.is_singular and is_learned:
        value = value + _gain_of_rank(z, matrix, root.factor)
    return value.reshape(form.shape)


def _operands(kinks: Kinks, form: Tensor) -> tuple[Tensor, Tensor, bool] | None:
    """z and S, and whether S is one real matrix and the form runs along z's last dimension."""
    node, axes = kinks.intact(form), None
    if node is not None and node.name == "sum":
        axes = axes_of(node.named("dim").get("dim"), node.args[0])
        node = kinks.intact(node.args[0])
    elif node is not None and node.name == "mul":
        return None
    if node is None or node.name not in ("matmul", "dot", "mul") or len(node.args) != 2:
        return None
    for z, image in (node.args, node.args[::-1]):
        if (matrix := _times_column(kinks, z, image)) is not None:
            is_along = node.name == "mul" and axes == [z.dim() - 1]
            return z, matrix, (is_along or z.dim() == 1) and _is_one_matrix(matrix, z)
        product = kinks.intact(image)
        is_linear = product is not None and product.name == "matmul" and len(product.inputs) == 1
        if product is None or not is_linear or not is_same(kinks, product.inputs[0], z):
            continue
        is_first = product.args[0] is product.inputs[0]
        matrix = product.args[1 if is_first else 0]
        is_along = z.dim() == 1 or (is_first and node.name == "mul" and axes == [z.dim() - 1])
        return z, matrix, is_along and _is_one_matrix(matrix, z)
    return None


def _times_column(kinks: Kinks, z: Tensor, image: Tensor) -> Tensor | None:
    """S, if the image was computed as (S @ z[..., None])[..., 0], or with (un)squeeze."""
    outer = kinks.intact(image)
    if outer is None or outer.name not in ("getitem", "squeeze") or image.shape != z.shape:
        return None
    product = kinks.intact(outer.args[0])
    if product is None or product.name != "matmul" or len(product.inputs) != 1:
        return None
    column = kinks.intact(product.args[1])
    if column is None or column.name not in ("getitem", "unsqueeze"):
        return None
    is_column = column.tensor.shape == product.tensor.shape == (*z.shape, 1)
    return product.args[0] if is_column and is_same(kinks, column.args[0], z) else None


def _is_one_matrix(matrix: Tensor, z: Tensor) -> bool:
    is_square = matrix.shape == (z.shape[-1],) * 2 and matrix.layout == torch.strided
    return is_square and matrix.is_floating_point()


@dataclass
class _Root:
    factor: Tensor
    is_singular: bool

    @staticmethod
    def of(matrix: Tensor) -> "_Root | None":
        """Of the symmetric part, or None if that is not semidefinite."""
        fixed = matrix.detach()
        # The data may have been widened from float32, whose rounding it then still has.
        dtype = torch.float32 if torch.equal(fixed.float().to(fixed), fixed) else fixed.dtype
        noise = ULPS_OF_SUM * torch.finfo(dtype).eps
        unit = fixed.diagonal().abs().sqrt()
        unit = unit.masked_fill(unit == 0, 1)[:, None]
        balanced = (matrix + matrix.mT) / (2 * unit * unit.mT)
        factor, failure = torch.linalg.cholesky_ex(balanced)
        if failure == 0 and factor.diagonal().min() ** 2 > noise**0.5:
            return _Root(unit * factor, False)
        if not fixed.isfinite().all():
            return None
        values, vectors = torch.linalg.eigh(balanced.detach())
        if values[0] < -noise * values[-1]:
            return None
        roots = values.where(values > noise * values[-1], 0).sqrt()
        # Each chord step for R R = S, in S's eigenvectors, makes one more derivative of R exact.
        sums, factor = roots + roots[:, None], roots.diag()
        wanted = factor @ factor + vectors.mT @ (balanced - balanced.detach()) @ vectors
        for _ in range(2):
            factor = factor + (wanted - factor @ factor) / sums.masked_fill(sums == 0, torch.inf)
        return _Root(unit * vectors @ factor, bool(roots[0] == 0))


def _gain_of_rank(z: Tensor, matrix: Tensor, factor: Tensor) -> Tensor:
    """Zero, with the derivatives that R lacks: those for a change of S in its own null space.

    At the tip there are none, since the root then grows as that of the change.
    """
    own = (z @ factor).square().sum(-1)
    true = (z @ factor.detach()).square().sum(-1) + (z @ (matrix - matrix.detach()) * z).sum(-1)
    terms = (z.square() @ factor.square()).sum(-1)
    at_tip = own <= _OFF_TIP**2 * terms
    # Adding one at the tip keeps the roots' derivatives finite.
    return ((true + at_tip).sqrt() - (own + at_tip).sqrt()) * ~at_tip
