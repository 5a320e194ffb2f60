import numpy as np
import pandas as pd
import pytest

from panel_eiv.core.arrays import add_by_group, group_matrix, renumbered, row_blocks
from panel_eiv.core.panel import lag_positions


@pytest.mark.parametrize("reach", [5, 10**12])
def test_renumbering_agrees_with_numpy(reach):
    values = np.random.default_rng(0).integers(-reach, reach, 40)
    distinct, codes = np.unique(values, return_inverse=True)
    assert [part.tolist() for part in renumbered(values)] == [codes.tolist(), distinct.tolist()]


def test_blocks_add_up_to_the_groups_sums():
    rng = np.random.default_rng(0)
    codes, values, totals = rng.integers(90, size=200), rng.random((200, 3)), np.zeros((90, 3))
    for rows in row_blocks(200, 16):
        add_by_group(totals, codes[rows], values[rows])
    np.testing.assert_allclose(totals, group_matrix(codes, 90) @ values)


@pytest.mark.parametrize("years", [1, 3, 50])
def test_lags_agree_with_a_lookup_in_any_row_order(years):
    cells = np.random.default_rng(0).permutation(400)[:250]
    firm, year = cells // 20, 1990 + cells % 20 + 2 * (cells % 20 > 10)
    keys = pd.MultiIndex.from_arrays([firm, year])
    expected = keys.get_indexer(pd.MultiIndex.from_arrays([firm, year - years]))
    assert lag_positions(firm, year, years).tolist() == expected.tolist()
