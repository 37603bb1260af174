"""The stores on this disk from which a Dask array is computed."""

import gc
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from sitktopo.io.containers.zarr_nodes import folder_behind, is_node
from sitktopo.io.suffixes import is_store

# The objects of these packages lead to the whole process, and to no input.
PLUMBING = {"asyncio", "concurrent", "distributed", "logging", "threading", "tornado", "weakref"}
LONGEST_PATH = 4096


def stores_behind(array: Any) -> tuple[list[Path], list[Path]]:
    """The folders of the Zarr arrays in its graph, and of the groups and stores that it only names.

    Its tasks can hold them at any depth, in a closure or in another library's wrapper, so references are followed.
    """
    arrays: set[Path] = set()
    named: set[Path] = set()
    texts: set[str] = set()
    waiting, seen = [array.__dask_graph__()], {}
    while waiting:
        item = waiting.pop()
        if isinstance(item, str | Path):
            texts.add(str(item).removeprefix("file://"))
        elif id(item) not in seen and not isinstance(item, int | float | slice | type | ModuleType):
            seen[id(item)] = item
            if not is_node(item):
                waiting += _held_by(item)
            elif folder := folder_behind(item):
                (arrays if hasattr(item, "shape") else named).add(folder)
    named |= {Path(text) for text in texts if 0 < len(text) < LONGEST_PATH and is_store(Path(text))}
    return sorted(arrays), sorted(named)


def _held_by(item: Any) -> list[Any]:
    if isinstance(item, FunctionType):
        used = [item.__globals__.get(name) for name in item.__code__.co_names]
        return [item.__closure__, item.__defaults__, item.__kwdefaults__, *(x for x in used if not callable(x))]
    if str(type(item).__module__).partition(".")[0] in PLUMBING:
        return []
    return gc.get_referents(item)
