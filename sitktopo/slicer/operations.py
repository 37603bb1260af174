"""The public functions on nodes. Each makes a new node in the input's scene, unless it is given an `output`."""

import math
from pathlib import Path
from typing import Any

import SimpleITK as sitk

from sitktopo.errors import InputError, warn
from sitktopo.filters.certification import CertifyTopology, TopologyCertificationFilter
from sitktopo.filters.correction.bspline import BSplineTopologyCorrectionFilter
from sitktopo.filters.measures import JacobianDeterminant
from sitktopo.filters.registration.register import Register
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
    method: str = "fluid",
    metric: str | None = None,
    affine: bool = True,
    *,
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
