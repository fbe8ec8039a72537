"""First-arrival times in flat layers, as numbers and as a differentiable PyTensor Op."""

import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesatten.location import rays
from bayesatten.location.rays import first_arrivals


class FirstArrivals(Op):
    """(source, receiver, phase, tops, velocity) -> times, and their derivatives by source and velocity."""

    __props__ = ()

    def make_node(self, source: Any, receiver: Any, phase: Any, tops: Any, velocity: Any) -> Apply:
        inputs = [pt.as_tensor(x).astype("float64") for x in (source, receiver, tops, velocity)]
        inputs.insert(2, pt.as_tensor(phase).astype("int64"))
        return Apply(self, inputs, [pt.dvector(), pt.tensor(shape=(None, 3), dtype="float64"), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        # Copies are contiguous and writable, so that one compiled version serves every call.
        for storage, value in zip(outputs, first_arrivals(*(x.copy() for x in inputs)), strict=True):
            storage[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index != 2] * 3 for index in range(5)]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        slopes = [grad_not_implemented(self, index, x) for index, x in enumerate(inputs)]
        slopes[2] = disconnected_type()
        if all(isinstance(x.type, DisconnectedType) for x in cotangents[1:]):
            slopes[0] = cotangents[0][:, None] * outputs[1]
            slopes[4] = (cotangents[0] @ outputs[2]).reshape(inputs[4].shape)
        return slopes

    def pushforward(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], tangents: Sequence[Variable]
    ) -> list[Variable]:
        moves = [not isinstance(x.type, DisconnectedType) for x in tangents]
        if any(moves[i] and not _is_zero(tangents[i]) for i in (1, 3)):
            raise NotImplementedError("travel times have no derivatives by receivers or layer tops")
        change = pt.zeros_like(outputs[0])
        if moves[0]:
            change += (outputs[1] * tangents[0]).sum(-1)
        if moves[4]:
            change += outputs[2] @ tangents[4].ravel()
        return [change, disconnected_type(), disconnected_type()]


def _is_zero(tangent: Variable) -> bool:
    value = pt.get_underlying_scalar_constant_value(tangent, raise_not_constant=False)
    return not isinstance(value, Variable) and value == 0


@register_funcify_default_op_cache_key(FirstArrivals)
def _compile(op: FirstArrivals, **_: Any) -> tuple[Callable, int]:
    @numba_njit
    def arrivals(source: Any, receiver: Any, phase: Any, tops: Any, velocity: Any) -> Any:
        return first_arrivals(source.copy(), receiver.copy(), phase.copy(), tops.copy(), velocity.copy())

    # PyTensor's cache would otherwise outlive a change to the kernel.
    return arrivals, zlib.crc32(Path(rays.__file__).read_bytes())


def travel_time(source_km: Any, receiver_km: Any, phase: Any, tops_km: Any, velocity_km_s: Any) -> Any:
    """Return first-arrival times as a tensor that is differentiable by source and velocity.

    Parameters
    ----------
    source_km : tensor, (3,) or (ray, 3)
        East, north and depth.
    receiver_km : tensor, (ray, 3)
        East, north and depth, which is negative above the top of the model.
    phase : integer tensor, (ray,)
        0 for P and 1 for S.
    tops_km : tensor, (layer,)
        The depth of each layer's top, from 0. The top layer continues upward.
    velocity_km_s : tensor, (2, layer)
        P and S velocities.

    Returns
    -------
    tensor, (ray,)
        Seconds. In one layer this is Hara's equation 9-2 over the velocity.
    """
    receiver = pt.as_tensor(receiver_km)
    source = pt.broadcast_to(source_km, (receiver.shape[0], 3))
    return FirstArrivals()(source, receiver, phase, tops_km, velocity_km_s)[0]
