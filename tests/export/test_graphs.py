"""The exporter's own graph and matrix algorithms, against SciPy and NumPy."""

import random

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from pyfmi_ctl._support.graphs import assignment, strong_components
from pyfmi_ctl.export.structure.pivoting import independent_columns


def random_graph(chance, rows, columns):
    return {row: chance.sample(range(columns), min(columns, chance.randint(0, 4))) for row in range(rows)}


def as_matrix(graph, columns):
    indices = np.array([column for row in graph.values() for column in row], np.int32)
    starts = np.cumsum([0, *map(len, graph.values())], dtype=np.int32)
    return csr_array((np.ones(len(indices)), indices, starts), shape=(len(graph), columns))


def test_an_assignment_is_as_large_as_scipys():
    chance = random.Random(0)
    for _ in range(300):
        columns = chance.randint(1, 40)
        graph = random_graph(chance, max(columns + chance.randint(-3, 3), 1), columns)
        given = assignment(graph)
        assert all(column in graph[row] for row, column in given.items())
        matched = maximum_bipartite_matching(as_matrix(graph, columns), perm_type="column")
        assert len(set(given.values())) == len(given) == (matched >= 0).sum()


def test_strong_components_are_scipys_and_each_follows_its_sources():
    chance = random.Random(0)
    for _ in range(300):
        size = chance.randint(1, 30)
        graph = {row: found[:2] for row, found in random_graph(chance, size, size).items()}
        groups = strong_components({row: [*found, "no key"] for row, found in graph.items()})
        count, labels = connected_components(as_matrix(graph, size), connection="strong")
        assert sorted(groups) == sorted(np.flatnonzero(labels == label).tolist() for label in range(count))
        position = {key: at for at, group in enumerate(groups) for key in group}
        assert all(position[source] <= position[key] for key, found in graph.items() for source in found)


def test_a_long_chain_needs_no_recursion():
    size = 20_000
    assert strong_components({at: [at + 1] for at in range(size)}) == [[at] for at in reversed(range(size))]
    # The last key takes the first one's choice, so that all the others must shift.
    assert assignment({**{at: [at, at + 1] for at in range(size)}, size: [0]})[size - 1] == size


@pytest.mark.parametrize("seed", range(3))
def test_the_independent_columns_span_the_matrix_and_are_the_first_that_do(seed):
    chance = np.random.default_rng(seed)
    for _ in range(50):
        left, right = (chance.integers(-3, 4, shape) * (chance.random(shape) < 0.4) for shape in ((7, 5), (5, 10)))
        matrix, ranks = left @ right, chance.integers(0, 3, 10)
        scaled = matrix * 10.0 ** chance.integers(-6, 6, (7, 1))
        picked = independent_columns(dict(np.ndenumerate(scaled)), [(rank,) for rank in ranks])
        for rank in range(3):
            so_far = [column for column in picked if ranks[column] <= rank]
            expected = np.linalg.matrix_rank(matrix * (ranks <= rank))
            assert len(so_far) == expected == np.linalg.matrix_rank(matrix * np.isin(range(10), so_far))
