"""TF32 on any CPU."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode


def _cut(x):
    """To the 10 bits of fraction that TF32 keeps, by truncation, which errs more than rounding does."""
    if not (isinstance(x, torch.Tensor) and x.dtype == torch.float32):
        return x
    return (x.detach().view(torch.int32) & ~0x1FFF).view(torch.float32)


class _Rounding(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in ("linear", "matmul", "__matmul__", "bmm"):
            args = (*map(_cut, args[:2]), *args[2:])
        return function(*args, **(kwargs or {}))


@contextmanager
def emulated_tf32():
    """Switches TF32 on for CUDA, and rounds the operands of every matrix product as a GPU then would."""
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        with _Rounding():
            yield
    finally:
        matmul.fp32_precision = before
