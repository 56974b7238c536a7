import numpy as np
import pytest

from mralp._plan.partition import balanced_tree, regular_tree

POINTS = np.random.default_rng(0).random((3600, 2))
UNIT = np.array([[0.0, 0.0], [1.0, 1.0]])


def leaves(tree):
    return [tree.order[tree.first_row[i] : tree.last_row[i]] for i in np.flatnonzero(tree.is_leaf)]


@pytest.mark.parametrize("parts", [3, 6, 9, 10, 25])
def test_any_number_of_parts_gives_equal_and_near_square_cells(parts):
    for rows in leaves(regular_tree(POINTS, (parts,), False, UNIT, 1)[0]):
        sides = np.ptp(POINTS[rows], axis=0)
        assert sides.prod() == pytest.approx(1 / parts, rel=0.1)
        assert sides.max() / sides.min() < 3.1


def test_partition_by_count():
    sizes = [len(rows) for rows in leaves(regular_tree(POINTS**3, (3, 4), True, UNIT, 2)[0])]
    assert sizes == [300] * 12


def test_points_are_located_in_the_leaves_that_hold_them():
    points = np.round(POINTS, 2)
    tree, _ = balanced_tree(points, 50, 2)
    found = tree.locate(points, 2)
    for leaf, rows in zip(np.flatnonzero(tree.is_leaf), leaves(tree), strict=True):
        assert (found[rows] == leaf).all()


def test_the_partition_ends_when_many_rows_share_a_location():
    tree, _ = balanced_tree(np.vstack([POINTS[:100], np.zeros((500, 2))]), 50, 1)
    assert max(map(len, leaves(tree))) <= 50
    assert sorted(np.concatenate(leaves(tree))) == list(range(600))


def test_a_stray_point_is_cut_off_first():
    points = np.vstack([[-1e6, 0], np.random.default_rng(0).random((500, 2))])
    tree, _ = balanced_tree(points, 50, 1)
    assert (tree.last_row - tree.first_row)[1:3].tolist() == [1, 500]
