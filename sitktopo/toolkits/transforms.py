"""The caller's transforms as lists of parts, and splines as transforms of the caller's kind."""

from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import Linear, Part, refuse_huge
from sitktopo.core.field import UNDEFINED_FROM, Field
from sitktopo.core.grid import Grid
from sitktopo.core.spline import ORDERS, Spline
from sitktopo.errors import InputError
from sitktopo.jacobian.composite import Composite
from sitktopo.toolkits.objects import FieldInput, Toolkit, refuse_other_interpolator, toolkit_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import Transform, TransformResult

DEEPEST_NESTING, MOST_PARTS = 32, 256
# A point this far out shows a column of the matrix without rounding, since the offset drops out of its sum.
FAR = 2.0**80


def is_field(item: Any) -> bool:
    """Whether it is anything but a transform of another kind."""
    toolkit = toolkit_of(item)
    return not toolkit.is_transform(item) or toolkit.transform_name(item) == "DisplacementFieldTransform"


class TransformInput:
    """A transform, taken apart. With `writable`, the parts are copies, from which `rebuilt` makes a new one."""

    def __init__(self, transform: Any, writable: bool = False, cubic: bool = False) -> None:
        self.toolkit = toolkit_of(transform)
        if not self.toolkit.is_transform(transform):
            raise InputError(
                f"Expected a SimpleITK or itk transform, not a {type(transform).__name__}. "
                "For a displacement field, use DisplacementFieldTopologyCorrectionFilter."
            )
        self._transform, self._images = transform, {}
        self.dimension = self.toolkit.transform_dimension(transform)
        if self.dimension not in (2, 3):
            raise InputError(f"Transforms must be 2-D or 3-D, and this one is {self.dimension}-D.")
        self.leaves = leaves_of(self.toolkit, transform)
        refuse_other_interpolator(transform)
        self.parts: list[Part] = []
        for number, leaf in enumerate(self.leaves):
            if is_field(leaf):
                source = FieldInput(leaf, cubic)
                field, self._images[number] = source.copy() if writable else (source.field, None)
                self.parts.append(field)
            else:
                self.parts.append(linear_of(leaf) if leaf.IsLinear() else spline_of(leaf))
        self.composite = Composite(self.parts, self.dimension)

    def rebuilt(self) -> Any:
        leaves = [
            self.toolkit.transform(self._images[number]) if isinstance(part, Field) else self.toolkit.clone(leaf)
            for number, (leaf, part) in enumerate(zip(self.leaves, self.parts, strict=True))
        ]
        for leaf, part in zip(leaves, self.parts, strict=True):
            if isinstance(part, Spline):
                self.toolkit.set_parameters(leaf, parameters_of(part))
        return self._nested_like(self._transform, leaves)

    def _nested_like(self, transform: Transform, leaves: list[Any]) -> Any:
        """It takes the leaves from the end of the list, where the one that ITK lists first is."""
        if self.toolkit.transform_name(transform) != "CompositeTransform":
            return leaves.pop()
        members = [self._nested_like(member, leaves) for member in self.toolkit.members(transform)]
        return self.toolkit.composite(members, transform)


def leaves_of(toolkit: Toolkit, transform: Transform) -> list[Any]:
    """In the order in which they act on a point, which is the reverse of ITK's."""
    return [leaf for leaf in _members_of(toolkit, transform, 0) if leaf is not None]


def _members_of(toolkit: Toolkit, transform: Transform, depth: int) -> list[Any]:
    if toolkit.transform_name(transform) != "CompositeTransform":
        return [toolkit.concrete(transform)]
    if depth == DEEPEST_NESTING:
        raise InputError(f"The composite transform is nested over {DEEPEST_NESTING} deep. Flatten it.")
    members = []
    for member in reversed(toolkit.members(transform)):
        members += _members_of(toolkit, member, depth + 1)
        refuse_many_parts(len(members))
    # An empty composite counts too: nested in pairs, 32 levels of them would be billions.
    return members or [None]


def refuse_many_parts(count: int) -> None:
    if count > MOST_PARTS:
        raise InputError(f"The composite transform has over {MOST_PARTS} parts. Merge some, or sample it on a grid.")


def spline_of(given: Transform) -> Spline:
    """A copy of a B-spline transform."""
    toolkit = toolkit_of(given)
    count = toolkit.transform_dimension(given)
    if toolkit.transform_name(given) != "BSplineTransform":
        raise _unsupported(given)
    transform: Any = toolkit.concrete(given)
    fixed = list(transform.GetFixedParameters())
    size = tuple(round(n) for n in fixed[:count])
    order = size[0] - int(transform.GetTransformDomainMeshSize()[0])
    if order not in ORDERS:
        raise InputError(f"A B-spline of order {order} is not supported. Use order 1, 2 or 3.")
    grid = Grid(size, tuple(fixed[2 * count : 3 * count]), tuple(fixed[count : 2 * count]), tuple(fixed[3 * count :]))
    parameters = toolkit.parameters(transform)
    if min(size) <= order or len(parameters) != count * np.prod(size):
        raise InputError("The B-spline has no patches or no coefficients. Give it a mesh size and parameters.")
    spline = Spline(Field(np.ascontiguousarray(parameters.reshape(count, -1).T, float), grid), order)
    bad = ~(np.abs(spline.nodes.nodes) < UNDEFINED_FROM).all(axis=1)
    if bad.any():
        raise InputError(
            f"The B-spline holds NaN or infinity, first at control point {grid.index_of(int(bad.argmax()))}. "
            "The optimizer that made it has diverged."
        )
    return spline


def parameters_of(spline: Spline) -> np.ndarray:
    return spline.nodes.nodes.T.flatten()


def as_transform(toolkit: Toolkit, spline: Spline) -> TransformResult:
    grid = spline.nodes.grid
    transform = toolkit.zero_spline(spline.order, [*grid.size, *grid.origin, *grid.spacing, *grid.direction])
    toolkit.set_parameters(transform, parameters_of(spline))
    return transform


def transform_of(parts: list[Part]) -> sitk.Transform:
    """SimpleITK's, from parts in the order in which they act."""
    toolkit = SimpleItk()
    members: list[sitk.Transform] = []
    for part in reversed(parts):
        if isinstance(part, Linear):
            refuse_huge(part.matrix, part.offset)
            members.append(sitk.AffineTransform(part.matrix.ravel().tolist(), part.offset.tolist()))
        elif isinstance(part, Spline):
            members.append(as_transform(toolkit, part))
        else:
            members.append(toolkit.transform(toolkit.image(part.vectors, part.grid, vector=True)))
    return members[0] if len(members) == 1 else sitk.CompositeTransform(members)


def is_linear(item: Any) -> bool:
    return toolkit_of(item).is_transform(item) and not TransformInput(item).composite.deformable


def linear_of(transform: Transform) -> Linear:
    """The map that TransformPoint gives. Some classes show no matrix, or one that is not theirs."""
    count = toolkit_of(transform).transform_dimension(transform)
    probe = np.array([3.0, -5.0, 7.0][:count])
    points = np.vstack([np.zeros(count), probe, FAR * np.eye(count)])
    offset, image, *columns = (np.array(transform.TransformPoint(point)) for point in points.tolist())
    if len(offset) != count:
        raise _unsupported(transform)
    with np.errstate(invalid="ignore"):
        linear = Linear(np.transpose(columns - offset) / FAR, offset)
    if not (np.abs([*linear.matrix, linear.offset]) < UNDEFINED_FROM).all():
        raise InputError(
            "The linear transform holds NaN or infinity, or a huge number. The optimizer that made it has diverged."
        )
    if not (np.abs(linear.apply(probe) - image) <= 1e-5 * (np.abs(linear.matrix) @ np.abs(probe) + abs(offset))).all():
        raise _unsupported(transform)
    return linear


def _unsupported(transform: Transform) -> InputError:
    return InputError(
        f"A {toolkit_of(transform).class_name(transform)} is not supported: only linear transforms, B-splines, "
        "displacement fields and their composites are. Sample it on a grid with TransformToDisplacementField."
    )
