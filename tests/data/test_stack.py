import jax
import numpy as np
import pytest

import masked_reliability as mr

MODEL, THETA = mr.series("exponential", names=["a", "b"]), np.array([0.5, 0.2])


def test_groups_may_differ_in_length_row_types_and_column_order():
    groups = [
        mr.Data.from_arrays([1, 2], candidates=[[1, 0], [1, 1]], components=["a", "b"]),
        mr.Data.from_arrays(
            [1, 2, 3], [3, 2, 0], t_upper=[4, 2, 3], candidates=[[1, 0]] * 3, components=["b", "a"]
        ),
        mr.Data.from_arrays([5], entry=[2], count=[3]),
    ]
    together = jax.vmap(MODEL.loglik, (None, 0))(THETA, mr.Data.stack(groups))
    np.testing.assert_allclose(together, [MODEL.loglik(THETA, group) for group in groups], 1e-12)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"covariates": {"x": [1]}}, "differ in the columns"),
        ({"candidates": [[1, 0, 1]]}, "components"),
    ],
)
def test_groups_that_cannot_be_made_alike(other, message):
    with pytest.raises(mr.DataError, match=message):
        mr.Data.stack(
            [mr.Data.from_arrays([1], candidates=[[1, 0]]), mr.Data.from_arrays([1], **other)]
        )
