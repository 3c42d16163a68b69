import pytest
import torch

from torchfspa._problem.autodiff import dense_jacobian, tall_jacobian
from torchfspa._problem.graph import has_large_stack


@pytest.mark.parametrize("jacobian", [dense_jacobian, tall_jacobian])
@pytest.mark.parametrize(("n", "is_large"), [(6, False), (100, True)])
def test_the_jacobian_with_a_matrix_for_each_instance(jacobian, n, is_large):
    matrices = torch.randn(4, n, n, dtype=torch.float64)
    x = torch.randn(4, n, dtype=torch.float64, requires_grad=True)
    output = (matrices @ x.sinh()[..., None])[..., 0]
    assert has_large_stack(output, x) == is_large
    torch.testing.assert_close(jacobian(output, x), matrices * x.cosh()[:, None])
