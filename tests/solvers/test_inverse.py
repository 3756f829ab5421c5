import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array, random_array

from spdesampler.solvers.inverse import SelectedInverse


@pytest.mark.parametrize("n, density", [(1, 1), (40, 0.01), (300, 0.01), (150, 0.5)])
def test_the_selected_entries_are_those_of_the_dense_inverse(n, density):
    root = random_array((n, n), density=density, random_state=np.random.RandomState(n))
    matrix = csr_array(root @ root.T + eye_array(n)).sorted_indices()
    values = SelectedInverse(matrix).lower(matrix.data)
    half = csr_array((values, matrix.indices, matrix.indptr)).toarray()
    dense = matrix.toarray()
    expected = np.linalg.inv(dense) * (dense != 0)
    assert np.allclose(half + half.T - np.diag(half.diagonal()), expected, 0, 1e-12)
