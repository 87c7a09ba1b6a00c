"""Moving rows into lanes and back, a square of ``LANES`` × ``LANES`` numbers at a time."""

from typing import Any

from llvmlite import ir
from numba import extending, types

from torch_hebb.kernels.lanes import LANES

intrinsic: Any = extending.intrinsic  # Numba hides the first parameter, which mypy cannot know


@intrinsic
def transpose(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, to: Any, step: Any
) -> Any:
    """``target[to + b * step + a] = source[start + a * stride + b]``, with no bounds check."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        row = ir.VectorType(context.get_value_type(source.dtype), LANES)

        def addresses(kind: Any, array: Any, first: Any, gap: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, array).data
            places = [builder.add(first, builder.mul(gap, gap.type(k))) for k in range(LANES)]
            return [builder.bitcast(builder.gep(data, [at]), row.as_pointer()) for at in places]

        rows = [builder.load(address, align=1) for address in addresses(source, *values[:3])]
        for size in (1 << power for power in reversed(range(LANES.bit_length() - 1))):
            rows = [
                builder.shuffle_vector(rows[k & ~size], rows[k | size], _exchange(size, k & size))
                for k in range(LANES)
            ]
        for lanes, address in zip(rows, addresses(target, *values[3:]), strict=True):
            builder.store(lanes, address, align=1)

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), lower


def _exchange(size: int, first: int) -> Any:
    """The shuffle that takes every other run of ``size`` lanes, from two rows in turn.

    On all rows, it swaps the off-diagonal squares of that size. Doing so at every size transposes.
    """
    order = [(k & ~size) + first + (LANES if k & size else 0) for k in range(LANES)]
    return ir.VectorType(ir.IntType(32), LANES)(order)
