"""One vector operation for compiled loops over short, padded rows.

The compiler's own vector loops check for overlap and handle leftovers on every entry. On the filter's
rows of a few dozen derivatives, that costs several times the arithmetic.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from visitwise._numerics.arrays import FloatArray

LANES = 8


def padded(size: int) -> int:
    """Round a row's length up to whole vectors."""
    return -(-size // LANES) * LANES


def aligned_zeros(shape: Any) -> FloatArray:
    """Allocate zeros that start on a cache line, as the padded rows then do too."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES)
    skip = -(spare.__array_interface__["data"][0] // 8) % LANES
    return spare[skip : skip + size].reshape(shape)


@intrinsic
def combine(_: Any, out: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    """Set ``out = a * x + b * y``. `out` has whole vectors; `x` and `y` are `out` or apart, and no shorter."""
    if any(array.layout != "C" or array.dtype != types.float64 for array in (out, x, y)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        target, *sources = (
            context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 2, 4)
        )
        factors = []
        for scalar in (values[1], values[3]):
            factor = vector(ir.Undefined)
            for lane in range(LANES):
                factor = builder.insert_element(factor, scalar, ir.IntType(32)(lane))
            factors.append(factor)
        with cgutils.for_range(builder, builder.udiv(target.nitems, target.nitems.type(LANES))) as loop:

            def at(array: Any) -> Any:
                return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [loop.index])

            terms = [
                builder.fmul(factor, builder.load(at(source), align=8), flags=["contract"])
                for factor, source in zip(factors, sources, strict=True)
            ]
            builder.store(builder.fadd(*terms, flags=["contract"]), at(target), align=8)

    return types.void(out, types.float64, x, types.float64, y), generate
