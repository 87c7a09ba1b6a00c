"""Which path takes a course."""

import warnings

import torch

from torch_hebb import kernels
from torch_hebb.circuits import plain
from torch_hebb.circuits.course import Course, Result
from torch_hebb.loop.tracing import Uncompilable


def simulate(course: Course) -> Result:
    """Take the steps in the compiled loop where that is possible, and else in plain PyTorch."""
    tensors = [course.like, *(each.values for each in course.inputs if not each.values.is_sparse)]
    tensors += [each.layer.weight for each in course.projections.values()]
    needs_gradient = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
    if course.steps and course.like.is_cpu and not needs_gradient and kernels.enabled():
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
