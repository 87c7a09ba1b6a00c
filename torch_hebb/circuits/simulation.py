"""Which path takes a course."""

import warnings

from torch_hebb import loop
from torch_hebb.circuits import plain
from torch_hebb.circuits.course import Course, Result
from torch_hebb.loop.tracing import Uncompilable


def simulate(course: Course) -> Result:
    """Take the steps in the compiled loop where that is possible, and else in plain PyTorch."""
    tensors = [each.values for each in course.inputs if not each.values.is_sparse]
    tensors += [each.layer.weight for each in course.projections.values()]
    if course.steps and loop.compiles(course.like.new_empty(1), *tensors):
        from torch_hebb.circuits.compiled import Compiled

        try:
            program = Compiled(course)
        except Uncompilable as reason:
            warnings.warn(
                f"this circuit runs in plain PyTorch, which is slow: {reason}", stacklevel=3
            )
        else:
            return program.simulate()
    return plain.simulate(course)
