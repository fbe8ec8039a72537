"""Many events, trials or starts: in this process, in local workers or on a Dask cluster."""

from bayesatten.parallel.runner import Runner, seed_for

__all__ = ["Runner", "seed_for"]
