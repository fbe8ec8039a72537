"""PyMC's Rice distribution, with a density that stays finite far from its peak."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import RiceRV
from pymc.distributions.dist_math import i0e
from pytensor.tensor import TensorVariable


class StableRiceRV(RiceRV):
    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, b: np.ndarray, sigma: np.ndarray, size: tuple | None
    ) -> np.ndarray:
        shape = np.broadcast(b, sigma).shape if size is None else size
        return sigma * np.hypot(b + rng.standard_normal(shape), rng.standard_normal(shape))


class Rice(pm.Rice):
    """The modulus of a signal plus complex Gaussian noise.

    PyMC takes the logarithm of an exponential, which underflows beyond 38 sigma: a poor start, or one bad
    point of a quiet record, would make the whole model impossible.
    """

    rv_op = StableRiceRV()

    def logp(value: TensorVariable, b: TensorVariable, sigma: TensorVariable) -> TensorVariable:
        x = value / sigma
        return pt.log(x * i0e(x * b) / sigma) - (x - b) ** 2 / 2
