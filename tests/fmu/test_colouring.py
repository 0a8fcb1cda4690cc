import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pyfmi_ctl.fmu.colouring import ColouredJacobian


@settings(max_examples=30)
@given(st.integers(0, 1000), st.integers(1, 90), st.integers(1, 90))
def test_any_matrix_is_found_from_any_declared_pattern_also_after_it_has_changed(seed, rows, columns):
    random = np.random.default_rng(seed)
    declared = sparse.csr_array(random.random((rows, columns)) < 0.05)
    coloured = ColouredJacobian(declared, random.random(rows) < 0.2 * (seed % 2))
    for _ in range(3):
        matrix = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 0.05)
        matrix[0] = 1 + seed % 3 * random.random(columns)
        found = coloured.evaluate(matrix.dot, np.ones(columns), np.ones(columns), 1e-11)
        assert np.array_equal(found.toarray(), matrix)
        assert coloured.agrees


def test_a_plain_sum_is_found_once():
    matrix, products = np.eye(200, k=1) - np.eye(200), []
    matrix[0] = 0.5
    coloured = ColouredJacobian(sparse.csr_array(matrix), np.zeros(200, bool))
    for _ in range(2):
        products.clear()
        found = coloured.evaluate(lambda x: products.append(x) or matrix @ x, np.ones(200), np.ones(200), 1e-11)
        assert np.array_equal(found.toarray(), matrix)
    assert len(products) == 3
