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


def test_a_kernel_rounds_exactly_even_after_one_with_fast_maths_was_compiled():
    scale = np.complex64(1)  # a closure is not cached, and no other kernel has this type

    @kernels.kernel(fast_math=True)
    def fast(a, b):
        return a * b * scale

    @kernels.kernel
    def exact(a, b):
        return a * b * scale

    values = np.random.default_rng(0).normal(size=(100, 4)).astype(np.float32)
    fast(scale, scale)
    for a, b, c, d in values:
        product = exact(np.complex64(complex(a, b)), np.complex64(complex(c, d)))
        assert product == complex(a * c - b * d, a * d + b * c)
