"""Filters that take a Zarr or Dask array a block at a time."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any

from sitktopo.blocks.budget import Budget, memory_size
from sitktopo.blocks.choice import setting_against_blocks
from sitktopo.blocks.cluster import completed, connected
from sitktopo.blocks.runner import Runner
from sitktopo.errors import InputError
from sitktopo.filters.common.array_input import TakesArrays
from sitktopo.filters.common.bounded import Bounded, Interpolated
from sitktopo.filters.common.parameters import number_from, optional, parameter
from sitktopo.io.containers.zarr_nodes import is_dask_array
from sitktopo.io.stores import FieldStore, is_lazy, is_spline

# How an error names each setting that rules out blocks.
WORDED = {
    "field": "A field that is in memory already",
    "spline": "The store's cubic interpolation",
    "min_jacobian": "An image of bounds",
    "max_jacobian": "An image of bounds",
    "interpolator": "Cubic interpolation",
    "mask": "A mask",
    "statistics": "ComputeStatistics",
    "pinned_mask": "A pinned mask",
    "method": "The cyclic method",
    "error_measures": "ComputeErrorMeasures",
    "output": "Having no output store",
}


class InBlocks(Bounded, Interpolated, TakesArrays):
    """The parameters that say where blocks run, and in how much memory."""

    SetMemory, GetMemory = parameter(
        None,
        memory_size,
        'The memory for the blocks of a Zarr or Dask array, in bytes or as in "500MB". On a cluster it is for each '
        "worker process. The default is 2 GB, or on a small machine at most half of what it has.",
    )
    SetClient, GetClient = parameter(
        None,
        lambda name, value: value,
        "The `distributed.Client`, or the scheduler's address, on which the blocks run. By default they run in this "
        "process, or for a Dask array on Dask's current client if there is one.",
    )
    SetWait, GetWait = parameter(
        None,
        optional(number_from(0)),
        "For how many seconds a cluster may have no workers. The default is 60, or a day if the client's own cluster "
        "has asked for some.",
    )

    def _store_for_blocks(self, item: Any, own: dict[str, Any], insists: bool = False) -> FieldStore | None:
        """None if it is to be taken whole. `own` holds the settings that only this filter has."""
        shared = {
            "field": is_lazy(item),
            "spline": is_spline(item),
            "min_jacobian": self.GetMinimumJacobian(),
            "max_jacobian": self.GetMaximumJacobian(),
            "interpolator": self.GetInterpolator(),
        }
        setting = setting_against_blocks(shared | own)
        if setting and (insists or self.GetMemory() or self.GetClient() is not None):
            raise InputError(
                f"{WORDED[setting]} rules out work in blocks, so it takes no memory limit, client or output store."
            )
        return None if setting else self._as_store(item)

    def _computed(self, array: Any) -> Any:
        if (client := _own_client(array)) is None:
            return super()._computed(array)
        with closing(completed(client, [client.compute(array)], self.GetWait())) as outcomes:
            return next(outcomes)[1].result()

    @contextmanager
    def _in_blocks(
        self, store: FieldStore, threads: int, checkpoint: Callable[[], None]
    ) -> Iterator[tuple[Budget, Runner]]:
        budget, cluster = Budget.of(store, self.GetMemory()), self.GetClient()
        cluster = _own_client(store.array) if cluster is None else cluster
        with nullcontext() if cluster is None else connected(cluster) as client:
            yield budget, Runner(budget.memory, threads, client, self.GetWait(), checkpoint)


def _own_client(array: Any) -> Any:
    """Dask's current client, for a Dask array, whose chunks may live on its workers."""
    if not is_dask_array(array):
        return None
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)
