"""What a trial tells a solver about two scans."""

from dataclasses import dataclass
from typing import NamedTuple

from sitktopo.registration.domain import ImageDomain, Volume


class Start(NamedTuple):
    """A displacement on a coarse copy of the fixed domain."""

    domain: ImageDomain
    displacement: Volume


@dataclass(frozen=True)
class Findings:
    """The defaults are those of scans that were not looked at."""

    # From 0, for scans whose every detail can be followed, to 3.
    stiffness: float = 0.0
    # Where a search found motion that a descent misses.
    start: Start | None = None
    # Whether no metric was named, so that a solver may add a second one.
    metric_is_free: bool = False
    # The correlation of the scans' descriptors, once they are aligned. The default changes no setting.
    likeness: float = 0.7


NO_FINDINGS = Findings()
