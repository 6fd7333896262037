import numpy as np
import pytest
from numba.core.errors import NumbaError

from eegtrigd.compiled import kernels
from eegtrigd.compiled.kernels import Struct, as_dict, replaced


def test_a_kernel_that_would_allocate_does_not_compile():
    @kernels.kernel
    def allocating(size):
        return np.zeros(size).sum()

    with pytest.raises(NumbaError, match="zeros"):
        allocating(3)


def test_a_replaced_struct_is_a_copy():
    class Pair(Struct):
        kept: int
        changed: float

    first = Pair.new(kept=3, changed=1.0)
    assert as_dict(replaced(first, changed=2.0)) == {"kept": 3, "changed": 2.0}
    assert as_dict(first) == {"kept": 3, "changed": 1.0}
