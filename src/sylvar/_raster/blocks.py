"""The engine of every raster pass: block → small summary → merge → finish."""

import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from sylvar._arguments import whole_number
from sylvar._errors import warn
from sylvar._grid import Grid, Window
from sylvar._io.rasters.layer import Layer, collect_remarks
from sylvar._io.rasters.lazy import BlockStep, block_shape, call_step
from sylvar._progress import start_progress
from sylvar._raster.checkpoints import load_summary, next_folder, save_summary

# Plain arrays only, so that a summary is saved without pickle.
Summary = dict[str, np.ndarray]
_Remarked = tuple[Any, frozenset[str]]

_FAN_IN = 8


@dataclass(frozen=True)
class Block:
    """One task's share: its pixels, all that it may read if that is more, and small data of its own."""

    window: Window
    reads: Window | None = None
    cargo: Any = None


def choose_shape(grid: Grid, tile: tuple[int, int], side: int, block_size: int | None) -> tuple[int, int]:
    """The user's square `block_size` as it is, or else whole tiles that hold about side² pixels."""
    if block_size is None:
        return block_shape(grid, tile, side)
    block_size = whole_number(block_size, "block_size", 1)
    return block_size, block_size


def concatenate(summaries: Sequence[Summary]) -> Summary:
    """The merge that joins each entry along its first axis, in block order."""
    names = dict.fromkeys(name for summary in summaries for name in summary)
    return {name: np.concatenate([each[name] for each in summaries if name in each]) for name in names}


def reduce_blocks(
    step: BlockStep,
    blocks: Sequence[Block],
    layers: Mapping[str, Layer],
    *,
    label: str,
    merge: Callable[[Sequence[Summary]], Summary] = concatenate,
    finish: Callable[[Summary], Any] | None = None,
    resumable: bool = True,
) -> tuple[Any, list[str]]:
    """Run ``step(window, layers, cargo)`` on each block, on the active Dask scheduler.

    Summaries merge in a tree whose shape depends on the blocks alone, so workers cannot change a sum.
    `step` goes to each worker once, so it is the place for a model. With no blocks the summary is empty.
    A step that writes files is not `resumable`. Returns the finished summary and the readers' remarks,
    of which it has warned.
    """
    folder = next_folder() if resumable else None
    if not blocks:
        return (finish({}) if finish else {}), []
    name = f"{label.replace(' ', '_')}-{uuid.uuid4().hex}"
    graph: dict[Any, Any] = {f"step-{name}": DataNode(f"step-{name}", _Summarise(step, folder))}
    leaves = [(name, number) for number in range(len(blocks))]
    for key, block in zip(leaves, blocks, strict=True):
        bound = (layer.bind(block.reads or block.window) for layer in layers.values())
        graph[key] = Task(
            key, call_step, TaskRef(f"step-{name}"), block.window, tuple(layers), block.cargo, *bound
        )
    level: list[Any] = leaves
    while len(level) > 1:
        groups = [level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN)]
        level = [(f"merge-{name}", len(graph) + number) for number in range(len(groups))]
        graph |= {
            key: Task(key, _merge, merge, *map(TaskRef, group))
            for key, group in zip(level, groups, strict=True)
        }
    last = f"finish-{name}"
    graph[last] = Task(last, _finish, finish, TaskRef(level[0]))
    inputs = [array for layer in layers.values() for array in layer.collections()]
    whole = HighLevelGraph.from_collections(last, graph, inputs)  # type: ignore[arg-type]
    result, remarks = _compute(whole, last, leaves, start_progress(label, len(leaves)))
    for message in sorted(remarks):
        warn(message)
    return result, sorted(remarks)


@dataclass(frozen=True)
class _Summarise:
    step: BlockStep
    folder: Path | None

    def __call__(self, window: Window, layers: Mapping[str, Layer], cargo: Any) -> _Remarked:
        path = self.folder / ("-".join(map(str, window)) + ".npz") if self.folder else None
        if path and (saved := load_summary(path)) is not None:
            return saved, frozenset(saved.pop("(remarks)").tolist())
        with collect_remarks() as remarks:
            summary = self.step(window, layers, cargo)
        if path:
            save_summary(path, summary | {"(remarks)": np.array(sorted(remarks), dtype=str)})
        return summary, frozenset(remarks)


def _merge(merge: Callable[[Sequence[Summary]], Summary], *parts: _Remarked) -> _Remarked:
    return merge([summary for summary, _ in parts]), frozenset().union(*(remarks for _, remarks in parts))


def _finish(finish: Callable[[Summary], Any] | None, merged: _Remarked) -> _Remarked:
    return (finish(merged[0]) if finish else merged[0]), merged[1]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def active_client() -> Any:
    """The `distributed.Client` that Dask would compute on, or None."""
    distributed = sys.modules.get("distributed")
    owner = getattr(dask.base.get_scheduler(), "__self__", None) if distributed else None
    return owner if distributed and isinstance(owner, distributed.Client) else None


def _compute(graph: HighLevelGraph, last: str, leaves: list[Any], advance: Callable[[], None]) -> _Remarked:
    client = active_client()
    if client is None:
        watched = set(leaves)
        counter = Callback(posttask=lambda key, *_: advance() if key in watched else None)
        # BLAS threads inside Dask's would only fight them for the cores.
        with counter, _thread_pools().limit(limits=1, user_api="blas"):
            if dask.config.get("scheduler", None) is None and len(graph) <= 3:
                return dask.get(dict(graph), last)  # One small block is done before a thread has started.
            return Delayed(last, graph).compute()
    from distributed import as_completed

    keys = [last, *leaves]
    result, *futures = client.get(graph.cull(set(keys)), keys, sync=False)
    try:
        for future in as_completed(futures):
            if future.status != "finished":
                future.result()
            future.release()
            advance()
        return result.result()
    finally:
        # The scheduler drops what no one holds. `client.cancel` fails on it, over the merges between the futures.
        for future in (result, *futures):
            future.release()
