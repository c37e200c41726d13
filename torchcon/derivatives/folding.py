"""Turns a batch of products with one shared matrix into a single product.

``vmap`` does so only for contiguous operands. Otherwise it reads the matrix once for each seed, which is ten times
slower.
"""

from typing import Any

import torch

from torchcon.trace.modes import EagerDispatchMode


class FoldedProducts(EagerDispatchMode):
    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is torch.ops.aten.bmm.default and len(args[0]) > 1:
            left, right = args
            if right.stride(0) == 0:
                return (left.flatten(0, 1) @ right[0]).unflatten(0, left.shape[:2])
            if left.stride(0) == 0:
                return (right.mT.flatten(0, 1) @ left[0].T).unflatten(0, (len(right), -1)).mT.contiguous()
        return function(*args, **(kwargs or {}))
