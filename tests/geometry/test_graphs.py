import numpy as np

from resfm_cli.geometry import graphs


def test_components_are_numbered_from_the_largest():
    assert graphs.connected_components(np.array([(1, 2), (3, 5), (4, 5)]), 6).tolist() == [2, 1, 1, 0, 0, 0]


def test_the_strongest_forest_spans_each_component_even_by_edges_of_no_strength():
    edges = np.array([(0, 1), (0, 2), (1, 2), (2, 3), (4, 5)])
    assert graphs.maximum_spanning_forest(edges, np.array([5, 9, 7, 0, 8]), 7).tolist() == [1, 4, 2, 3]
    assert not len(graphs.maximum_spanning_forest(edges[:0], np.zeros(0), 7))


def test_a_walk_goes_against_the_edges_too():
    order, parent = graphs.walk(np.array([(0, 1), (1, 2), (3, 4)]), 5, 2)
    assert order.tolist() == [2, 1, 0] and parent[:2].tolist() == [1, 2] and (parent[2:] < 0).all()


def test_edges_are_found_in_either_direction():
    edges = np.array([(40_000, 49_999), (0, 1)], np.int32)
    first, second = np.array([(1, 0), (49_999, 40_000), (0, 2), (49_999, 49_999)], np.int32).T
    assert graphs.find_edges(edges, first, second).tolist() == [1, 0, -1, -1]
    assert graphs.find_edges(edges[:0], first, second).tolist() == [-1] * 4


def test_cut_vertices_are_those_whose_removal_cuts_nodes_off():
    edges = np.array([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4), (4, 5), (6, 7)])
    found = {node: sorted(branch.tolist()) for node, branch in graphs.cut_vertices(edges, 8, 0)}
    assert found == {2: [3, 4, 5], 4: [5]}
    assert {node for node, _ in graphs.cut_vertices(edges, 8, 2)} == {2, 4}
