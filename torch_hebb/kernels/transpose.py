"""Moving rows into lanes and back, a square of ``LANES`` × ``LANES`` numbers at a time."""

from typing import Any

from llvmlite import ir
from numba import extending, types

from torch_hebb.kernels.lanes import LANES

_HALF = LANES // 2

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
        for _ in range(LANES.bit_length() - 1):  # log₂ LANES perfect shuffles make a transposition
            rows = [
                builder.shuffle_vector(rows[k], rows[k + _HALF], _interleaving(first))
                for k in range(_HALF)
                for first in (0, _HALF)
            ]
        for lanes, address in zip(rows, addresses(target, *values[3:]), strict=True):
            builder.store(lanes, address, align=1)

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), lower


def _interleaving(first: int) -> Any:
    """The shuffle that takes turns between two rows, from their lane ``first`` on."""
    order = [first + k + side for k in range(_HALF) for side in (0, LANES)]
    return ir.VectorType(ir.IntType(32), LANES)(order)
