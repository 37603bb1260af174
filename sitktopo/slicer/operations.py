"""The public functions on nodes. Each makes a new node in the input's scene, unless it is given an `output`."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.errors import InputError, warn
from sitktopo.filters.certification import CertifyTopology, TopologyCertificationFilter
from sitktopo.filters.correction.bspline import BSplineTopologyCorrectionFilter
from sitktopo.filters.measures import JacobianDeterminant
from sitktopo.filters.registration.register import Register
from sitktopo.io.geometry import RAS_TO_LPS
from sitktopo.report import CorrectionReport, RegistrationReport, TopologyReport
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput

# Add it to Slicer's additional module paths.
MODULES_FOLDER = Path(__file__).with_name("modules")


def check(
    node: Any,
    minimum_jacobian: float = 0.0,
    maximum_jacobian: float = math.inf,
    *,
    mask: Any = None,
    world: bool = True,
) -> TopologyReport:
    """Certify a transform node, with the interpolation that it has in Slicer.

    Args:
        node: A linear, grid, B-spline or composite transform node.
        minimum_jacobian: J must stay above this. The default is 0.
        maximum_jacobian: J must stay below this. By default there is no limit.
        mask: A volume node. Only the cells that touch its nonzero voxels are judged. By default all are.
        world: Whether the node's parents count too. By default they do.

    Returns:
        A `TopologyReport`, whose points are in LPS millimetres.
    """
    from sitktopo.toolkits.mrml import image_of

    transform, _, interpolator = _read(node, world)
    region = None if mask is None else image_of(mask, "mask")
    return CertifyTopology(transform, minimum_jacobian, maximum_jacobian, region, interpolator=interpolator)


def correct(
    node: Any, minimum_jacobian: float = 0.01, maximum_jacobian: float = math.inf, *, output: Any = None
) -> tuple[Any, CorrectionReport]:
    """Find the nearest certified transform. The bounds are on the node's own transform, without its parents.

    Args:
        node: A linear, grid, B-spline or composite transform node.
        minimum_jacobian: J must stay above this. The default is 0.01.
        maximum_jacobian: J must stay below this. By default there is no limit.
        output: The node to fill. By default a new one is added to the input's scene.

    Returns:
        A transform node in the same direction and under the same parent, and its `CorrectionReport`.
    """
    from sitktopo.toolkits.mrml import store_transform

    transform, to_parent, interpolator = _read(node, world=False)
    correction = BSplineTopologyCorrectionFilter().SetInterpolator(interpolator)
    result = correction.SetMinimumJacobian(minimum_jacobian).SetMaximumJacobian(maximum_jacobian).Execute(transform)
    output = _output(output, node, "vtkMRMLTransformNode", "corrected")
    store_transform(output, result, to_parent, interpolator)
    output.SetAndObserveTransformNodeID(node.GetTransformNodeID())
    return output, correction.GetReport()


def register(
    fixed: Any,
    moving: Any,
    method: str | None = None,
    metric: str | None = None,
    affine: bool | None = None,
    *,
    longitudinal: bool = False,
    stiffness: float | None = None,
    fixed_mask: Any = None,
    moving_mask: Any = None,
    fixed_labels: Any = None,
    moving_labels: Any = None,
    fixed_landmarks: Any = None,
    moving_landmarks: Any = None,
    landmark_weight: float | None = None,
    rigid_mask: Any = None,
    plan: Any = None,
    minimum_jacobian: float = 0.01,
    maximum_jacobian: float = math.inf,
    output: Any = None,
) -> tuple[Any, RegistrationReport]:
    """Register two volume nodes, and certify the result for Slicer's cubic interpolation.

    Args:
        fixed: A volume node, under linear transforms at most.
        moving: The same for the moving side.
        method: As for `Register`. The default is "fluid".
        metric: As for `Register`. By default it is chosen from the volumes.
        affine: Whether an affine stage comes first. By default it does.
        longitudinal: Whether the volumes are two visits of one subject, as for `Register`. The default is False.
        stiffness: From 0, the loosest, to 1. By default it is the method's own choice.
        fixed_mask: A label map or volume node on the fixed grid. Only its nonzero voxels are compared.
        moving_mask: The same on the moving grid.
        fixed_labels: A label map node on the fixed grid. The labels that both volumes have guide the map.
        moving_labels: The same labels on the moving grid.
        fixed_landmarks: A markups node. A file of points, or rows of LPS millimetres, will do too.
        moving_landmarks: Their partners in the moving volume, in the same order.
        landmark_weight: How hard they pull, as for `Register`.
        rigid_mask: A label map node on the fixed grid. Each part that it marks only turns and shifts.
        plan: An earlier `report.plan`, or its JSON file. It supplies the settings that are left at their defaults.
        minimum_jacobian: J must stay above this. The default is 0.01.
        maximum_jacobian: J must stay below this. By default there is no limit.
        output: The node to fill. By default a new one is added to the input's scene.

    Returns:
        The transform node to put above the moving volume and its parents, and its `RegistrationReport`.
    """
    from sitktopo.toolkits.mrml import image_of, store_transform

    images = image_of(fixed, "fixed volume"), image_of(moving, "moving volume")
    result = Register(
        *images,
        method,
        metric,
        affine,
        longitudinal=longitudinal,
        stiffness=stiffness,
        fixedMask=_region(fixed_mask, "fixed mask"),
        movingMask=_region(moving_mask, "moving mask"),
        fixedLabels=_region(fixed_labels, "fixed label map"),
        movingLabels=_region(moving_labels, "moving label map"),
        fixedLandmarks=_landmarks(fixed_landmarks, "fixed"),
        movingLandmarks=_landmarks(moving_landmarks, "moving"),
        landmarkWeight=landmark_weight,
        rigidMask=_region(rigid_mask, "rigid mask"),
        plan=plan,
        minimumJacobian=minimum_jacobian,
        maximumJacobian=maximum_jacobian,
        interpolator="cubic",
    )
    output = _output(output, moving, "vtkMRMLTransformNode", f"to {fixed.GetName()}")
    store_transform(output, result.transform, False, "cubic")
    return output, result.report


def jacobian_map(node: Any, reference: Any = None, *, output: Any = None) -> Any:
    """Make a volume of J by central differences.

    Args:
        node: A linear, grid, B-spline or composite transform node.
        reference: The volume node on whose grid it lies. Only a lone grid transform needs none.
        output: The node to fill. By default a new one is added to the input's scene.

    Returns:
        A scalar volume node.
    """
    from sitktopo.toolkits.mrml import image_of, store_volume

    transform = _read(node, world=True)[0]
    field: sitk.Transform | sitk.Image = transform
    if reference is not None:
        field = SimpleItk().sampled(transform, SimpleItk().grid(image_of(reference, "reference volume")))
    elif not isinstance(transform, sitk.DisplacementFieldTransform):
        raise InputError(f"{node.GetName()} is not a lone grid transform. Give a reference volume to sample it on.")
    image = sitk.Cast(JacobianDeterminant(field), sitk.sitkFloat32)
    output = _output(output, node, "vtkMRMLScalarVolumeNode", "Jacobian")
    store_volume(output, image)
    return output


def fold_map(node: Any, *, output: Any = None) -> Any:
    """Make a label map of the cells that are proved to fold, numbered by cluster.

    Args:
        node: A transform node with one grid or B-spline.
        output: The node to fill. By default a new one is added to the input's scene.

    Returns:
        A label map node.
    """
    from sitktopo.toolkits.mrml import store_volume

    transform, _, interpolator = _read(node, world=True)
    source = TransformInput(transform)
    if len(source.composite.deformable) != 1 or source.composite.linear_jacobian <= 0:
        raise InputError(f"A fold map needs one grid or B-spline, not mirrored. Split {node.GetName()} into its parts.")
    certification = TopologyCertificationFilter().ComputeStatisticsOn().SetInterpolator(interpolator)
    certification.Execute(next(leaf for leaf in source.leaves if not leaf.IsLinear()))
    labels = certification.GetFoldLabelImage()
    grid = source.composite.lead_in.inverse().carry(SimpleItk().grid(labels))
    output = _output(output, node, "vtkMRMLLabelMapVolumeNode", "folds")
    store_volume(output, SimpleItk().image(sitk.GetArrayFromImage(labels).astype("int32"), grid))
    return output


def _region(node: Any, name: str) -> sitk.Image | None:
    from sitktopo.toolkits.mrml import image_of

    if hasattr(node, "GetSegmentation"):
        raise InputError(f"The {name} is a segmentation. Export it to a label map, with its volume as the reference.")
    return None if node is None else image_of(node, name)


def _landmarks(source: Any, side: str) -> Any:
    """A markups node's points where they lie in the world, in LPS."""
    from sitktopo.toolkits.mrml import require

    if not hasattr(source, "IsA"):
        return source
    require(source, "vtkMRMLMarkupsNode", f"list of {side} landmarks")
    points = [[0.0] * 3 for _ in range(source.GetNumberOfControlPoints())]
    for number, point in enumerate(points):
        if source.GetNthControlPointPositionStatus(number) != source.PositionDefined:
            raise InputError(f"The {side} landmark {number + 1} has not been placed. Place it, or delete its pair.")
        source.GetNthControlPointPositionWorld(number, point)
    return np.reshape(points, (-1, 3)) * RAS_TO_LPS


def _read(node: Any, world: bool) -> tuple[sitk.Transform, bool, str]:
    from sitktopo.toolkits.mrml import transform_of

    transform, to_parent, interpolator = transform_of(node, world)
    if to_parent:
        warn(f"{node.GetName()} is inverted, so J describes its map toward the parent.")
    return transform, to_parent, interpolator


def _output(given: Any, source: Any, kind: str, suffix: str) -> Any:
    from sitktopo.toolkits.mrml import require, slicer

    if given is not None:
        require(given, kind, "output")
        return given
    node = getattr(slicer, kind)()
    node.SetName(f"{source.GetName()} {suffix}")
    return source.GetScene().AddNode(node) if source.GetScene() else node
