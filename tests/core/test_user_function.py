import numpy as np

from panel_eiv.core.user_function import Scope


def test_a_function_cannot_change_the_data_however_it_reads_them():
    column, read = np.ones(3), set()
    scope = Scope({"w": column, "unused": 1.0}, read)
    for values in (scope["w"], scope.get("w")):
        values *= 2
    assert (column.tolist(), read) == ([1, 1, 1], {"w"})
    assert scope.get("absent", 5) == 5


def test_a_scope_merges_as_a_dict_does():
    assert (Scope({"a": 1, "b": 2}, set()) | {"b": 3})["b"] == 3
