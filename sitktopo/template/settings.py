"""How every scan of a template is registered."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from sitktopo.core.claim import Claim
from sitktopo.errors import InputError
from sitktopo.filters.common.inputs import limits_of
from sitktopo.filters.registration.base import RegistrationFilter
from sitktopo.filters.registration.register import as_longitudinal, claim_of, registration_filter, set_unless_default
from sitktopo.registration.solvers import DEFAULT_METHOD, SOLVERS


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`BuildTemplate`'s arguments of these names. Making one refuses bad values."""

    method: str | None
    metric: str | None
    stiffness: float | None
    longitudinal: bool
    channel_weights: Sequence[float]
    minimum_jacobian: float
    maximum_jacobian: float
    interpolator: str
    plan: dict[str, Any] | None
    spacing: Sequence[float]

    def __post_init__(self) -> None:
        claim = self.claim
        if not (isinstance(claim.minimum, float) and isinstance(claim.maximum, float)):
            raise InputError("A template has no grid until it is built, so the bounds on J must be numbers.")
        limits_of(claim.minimum, claim.maximum)
        if not claim.minimum < 1 < claim.maximum:
            raise InputError("A template has its scans' mean size, so the bounds on J must lie on either side of 1.")
        if self.plan and self.method not in (None, self.plan["method"]):
            raise InputError(f"The plan is for the method {self.plan['method']}, not {self.method}. Leave out either.")

    @property
    def claim(self) -> Claim:
        return claim_of(self.registration(self.plan, affine=True))

    @property
    def is_one_subject(self) -> bool:
        return bool(self.longitudinal or (self.plan and self.plan["settings"].get("longitudinal")))

    @property
    def first_method(self) -> str:
        """The linear one that brings the scans together at first."""
        method = self.method or (self.plan["method"] if self.plan else DEFAULT_METHOD)
        return method if SOLVERS[method].family else "rigid" if self.is_one_subject else "affine"

    def first_registration(self) -> RegistrationFilter:
        return set_unless_default(
            registration_filter(self.first_method, None, True), ChannelWeights=self.channel_weights
        )

    def registration(self, plan: dict[str, Any] | None, affine: bool) -> RegistrationFilter:
        registration = set_unless_default(
            registration_filter(self.method, self.metric, affine, plan),
            Stiffness=self.stiffness,
            ChannelWeights=self.channel_weights,
            MinimumJacobian=self.minimum_jacobian,
            MaximumJacobian=self.maximum_jacobian,
            Interpolator=self.interpolator,
        )
        return as_longitudinal(registration) if self.longitudinal else registration

    def as_data(self) -> dict[str, Any]:
        """A plan's explanations change no result."""
        plan = self.plan and {key: value for key, value in self.plan.items() if key not in ("why", "doubts")}
        return asdict(self) | {"plan": plan}
