from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from resfm_cli.util.packing import pack, unpack
from tests.support.format_samples import damaged, damages

dtypes = arrays.boolean_dtypes() | arrays.integer_dtypes() | arrays.floating_dtypes()


@given(
    st.dictionaries(st.text(), arrays.arrays(dtypes, arrays.array_shapes(min_dims=0, min_side=0)), max_size=3)
)
def test_packing_keeps_names_types_shapes_and_values(named):
    def summary(named):
        return [(name, array.dtype, array.shape, array.tobytes()) for name, array in named.items()]

    transposed = {name: array.T for name, array in named.items()}
    assert summary(unpack(pack(transposed))) == summary(transposed)


@given(damages)
def test_damaged_packing_raises_value_error_or_accounts_for_every_byte(damage):
    data = damaged(pack({"a": np.eye(2), "b": np.array(True)}), damage)
    with suppress(ValueError):
        assert len(pack(unpack(data))) == len(data)


def test_objects_are_not_packed():
    with pytest.raises(ValueError, match="object"):
        pack({"a": np.array([None])})
