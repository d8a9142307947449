"""A projector pair as a PyTorch module. Only `ProjectorPair.to_torch` imports this."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from ..support.errors import InputError
from .pair import ProjectorPair, Views


class Projection(torch.nn.Module):
    """It has no parameters. Tensors on the pair's device are neither copied to the host nor back."""

    def __init__(self, pair: ProjectorPair, views: Views = None, *, transposed: bool = False) -> None:
        super().__init__()
        self.pair, self.views, self.transposed = pair, views, transposed

    @property
    def T(self) -> "Projection":
        return Projection(self.pair, self.views, transposed=not self.transposed)

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return _Linear.apply(values, self)

    def extra_repr(self) -> str:
        return f"{self.pair}{', transposed' * self.transposed}"

    def applied(self, values: torch.Tensor) -> torch.Tensor:
        shapes = self.pair.grid.shape, self.pair.shape_of(self.views)
        (taken, given), method = (shapes[::-1], self.pair.back) if self.transposed else (shapes, self.pair.forward)
        if tuple(values.shape[-3:]) != taken or values.is_complex():
            raise InputError(f"the tensor has shape {tuple(values.shape)}; expected real values that end in {taken}")
        batch = values.detach().to(torch.float32).reshape(-1, *taken)
        results = batch.new_empty((len(batch), *given))
        with _on_its_stream(values):
            for one, result in zip(batch, results, strict=True):
                method(one.resolve_neg(), views=self.views, out=result)
        return results.reshape(*values.shape[:-3], *given).to(
            values.dtype if values.is_floating_point() else torch.float32
        )


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: torch.Tensor, module: Projection) -> torch.Tensor:
        context.module = module
        return module.applied(values).detach()  # no view, which could not be changed in place

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> Any:
        return context.module.T(gradients[0]), None


def _on_its_stream(values: torch.Tensor) -> AbstractContextManager[Any]:
    if not values.is_cuda:
        return nullcontext()
    import cupy

    return cupy.cuda.ExternalStream(torch.cuda.current_stream(values.device).cuda_stream, values.device.index)
