"""The corrector on a block of a larger field. It judges only what may fail, and answers only for some cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Bounds, Field
from sitktopo.core.workers import Workers
from sitktopo.correction.change import moved_nodes
from sitktopo.correction.nearest import OVERFLOWED, Correction
from sitktopo.correction.problem import Problem, RimObstacle
from sitktopo.errors import CorrectionError
from sitktopo.jacobian.certificate import Certificate, examine


@dataclass(frozen=True)
class BlockProblem:
    """The masks have one entry a node, and a cell goes by its first node.

    At `start`, only cells that touch `suspects` can fail. The cells that are `excused` are mended along with the rest,
    so that their pull is felt, but may end failing. Those among them that are `ignored` are not mended at all. No
    smoothing is wider than `reach`.
    """

    start: Field
    suspects: NDArray[np.bool_]
    excused: NDArray[np.bool_]
    ignored: NDArray[np.bool_]
    pinned: NDArray[np.bool_] | None
    is_tangled: bool
    reach: int
    workers: Workers

    def examine(self, field: Field, bounds: Bounds) -> Certificate:
        mask = self.suspects.copy()
        if field is not self.start:
            mask.ravel()[moved_nodes(field, self.start, self.workers)] = True
        return examine(field, bounds, self.workers, mask)[1]

    def without_excused(self, certificate: Certificate) -> Certificate:
        lists = {name: getattr(certificate, name) for name in ("violating", "undecided", "beside_rim_folds")}
        kept: Any = {name: cells[~self.excused.ravel()[cells]] for name, cells in lists.items() if cells is not None}
        return replace(certificate, **kept)

    def solve(
        self, field: Field, target: Field, bounds: Bounds, before: Certificate, unfolds_rim: bool, margin: float = 0.0
    ) -> RimObstacle | None:
        """Move `field`, whose certificate is `before`. Returns why the rim was left folded, if it was."""
        problem = Problem(
            field, target, bounds, self.workers, before, self.pinned, unfolds_rim=unfolds_rim, margin=margin
        )
        correction = _BlockCorrection(self, problem)
        correction.run()
        return correction.obstacle


class _BlockCorrection(Correction):
    def __init__(self, block: BlockProblem, problem: Problem) -> None:
        super().__init__(problem)
        self.block, self.start, self.has_seams = block, block.start, bool(problem.field.seams.any())
        self.ignored = block.ignored
        if self.has_seams:
            self.widest_smoothing = block.reach

    def _is_tangled(self) -> bool:
        return self.block.is_tangled

    def _scale_is_wrong(self) -> bool:
        return not self.has_seams and super()._scale_is_wrong()

    def _untangled_maps(self) -> Iterator[NDArray[np.float64]]:
        """A larger block is a better resort than a fresh start."""
        return iter(()) if self.has_seams else super()._untangled_maps()

    def _judge(self) -> Certificate:
        certificate = self.block.examine(self.field, self.bounds)
        if certificate.report.undefined_cells and (self.field.undefined_nodes() & ~self.start.undefined_nodes()).any():
            raise CorrectionError(OVERFLOWED)
        return self.block.without_excused(certificate)
