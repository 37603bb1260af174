"""ITK's transform files as SimpleITK's transforms. Each of ITK's classes is understood, or refused by name."""

import math
import re
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import refuse_huge
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.io.containers.transform_entries import COMPOSITE, Entry, open_end, read_entries, write_entries
from sitktopo.io.conventions import Convention
from sitktopo.io.formats.base import (
    DIRECTION_KEY,
    REVERSED,
    Deformation,
    DeformationFile,
    FileOptions,
    Format,
    Original,
    Source,
    is_reversed,
)
from sitktopo.io.formats.itk_field import ITK
from sitktopo.io.formats.slicer import IN_SLICER, SLICER
from sitktopo.io.suffixes import HDF5, TEXT_TRANSFORMS, has_suffix
from sitktopo.toolkits.objects import FieldInput
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import leaves_of, linear_of

SPLINE, LEGACY_SPLINE, FIELD = "BSplineTransform", "BSplineDeformableTransform", "DisplacementFieldTransform"
# The other two differ only in how ITK optimizes them.
FIELDS = (FIELD, f"BSplineSmoothingOnUpdate{FIELD}", f"GaussianSmoothingOnUpdate{FIELD}")
# Slicer's mark on the deformations of a node that it saved inverted.
INVERSE = "Inverse"
# The linear classes that SimpleITK can make, and those that it can only read.
MADE_FOR_A_DIMENSION = ("Affine", "Scale", "Translation")
MADE = (
    "Euler2D",
    "Euler3D",
    "ScaleSkewVersor3D",
    "ScaleVersor3D",
    "Similarity2D",
    "Similarity3D",
    "Versor",
    "VersorRigid3D",
)
READ = (
    *("CenteredAffine", "CenteredEuler3D", "CenteredRigid2D", "CenteredSimilarity2D", "ComposeScaleSkewVersor3D"),
    *("FixedCenterOfRotationAffine", "QuaternionRigid", "Rigid2D", "ScalableAffine", "ScaleLogarithmic"),
)
# They have an affine transform's parameters. The first is that of ANTs' older files.
AS_AFFINE = ("MatrixOffsetTransformBase", "Rigid3DTransform")
EXPORT = "Save it as a displacement field from the tool that made it, as Slicer's Transforms module does with Convert."


class LegacySpline(Original):
    """plastimatch knows a spline under no other name."""

    def takes(self, path: Path, content: Deformation, options: FileOptions) -> bool:
        return isinstance(content, sitk.BSplineTransform)

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        entry = _entry_of(content, False)
        write_entries(path, [entry._replace(kind=entry.kind.replace(SPLINE, LEGACY_SPLINE))])


class TransformFile(Format):
    field_suffixes = inverse_suffixes = (".h5", ".tfm")
    transform_suffixes = (*HDF5, *TEXT_TRANSFORMS, ".mat")

    def recognises(self, source: Source) -> bool:
        is_text = has_suffix(source.path, TEXT_TRANSFORMS)
        return is_text and source.start.lstrip().startswith((b"#Insight Transform", b"Transform:"))

    def holds(self, path: Path, convention: Convention) -> bool:
        """These files are always in LPS, and Slicer reads them so."""
        return convention in (ITK, SLICER) and has_suffix(path, self.transform_suffixes)

    def takes(self, content: Deformation, like: DeformationFile | None) -> bool:
        return True

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        content, inverted = read_transform_file(source.path)
        if inverted and isinstance(content, sitk.Image):
            content.SetMetaData(DIRECTION_KEY, REVERSED)
        is_legacy = (
            isinstance(content, sitk.BSplineTransform) and read_entries(source.path)[0].class_name == LEGACY_SPLINE
        )
        applied_as = IN_SLICER if inverted or options.convention is SLICER else None
        original = LegacySpline() if is_legacy else None
        return DeformationFile(content, original=original, inverted=inverted, applied_as=applied_as)

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        write_transform_file(path, content, is_reversed(content, like))


FORMATS = (TransformFile(),)


def read_transform_file(path: Path) -> tuple[sitk.Image | sitk.Transform, bool]:
    """The transform, or a lone field's image, and whether the file means its inverse."""
    entries = read_entries(path)
    is_composite = entries[0].class_name == COMPOSITE
    if is_composite and len(entries) == 1:
        return sitk.CompositeTransform(int(entries[0].kind[-1])), False
    entries = entries[is_composite:]
    inverted = [entry.class_name in (INVERSE + SPLINE, INVERSE + FIELD) for entry in entries]
    parts = [
        _part_of(entry._replace(kind=entry.kind.removeprefix(INVERSE)) if is_marked else entry)
        for entry, is_marked in zip(entries, inverted, strict=True)
    ]
    if len(parts) == 1 and not is_composite:
        return parts[0], inverted[0]
    members = [SimpleItk().transform(part) if isinstance(part, sitk.Image) else part for part in parts]
    if not is_composite:
        if len(parts) > 2 or entries[0].class_name != LEGACY_SPLINE:
            raise InputError(
                f"It lists {len(parts)} transforms with no {COMPOSITE} above them. SimpleITK would use only the "
                "first, and Slicer none. Save them as a composite, or each by itself."
            )
        return _with_bulk(*members), False
    if not any(inverted):
        return sitk.CompositeTransform(members), False
    if inverted != [not member.IsLinear() for member in members]:
        raise InputError(f"It mixes inverted and plain deformations, so neither direction has a formula. {EXPORT}")
    return _turned_around(sitk.CompositeTransform(members)), True


def write_transform_file(path: Path, content: sitk.Image | sitk.Transform, inverted: bool = False) -> None:
    """With `inverted`, the file means the inverse of its content. Only Slicer reads that."""
    if isinstance(content, sitk.Image):
        write_entries(path, [_entry_of(content, inverted)])
        return
    whole, count = _turned_around(content) if inverted else content, content.GetDimension()
    heading = [Entry(f"{COMPOSITE}_double_{count}_{count}")] * (SimpleItk().transform_name(whole) == COMPOSITE)
    write_entries(path, heading + [_entry_of(leaf, inverted) for leaf in leaves_of(SimpleItk(), whole)[::-1]])


def _part_of(entry: Entry) -> sitk.Image | sitk.Transform:
    name, sizes = entry.class_name, re.fullmatch(r"\w+?_(?:double|float)_(\d)_(\d)(?:_(\d))?", entry.kind)
    is_linear = name.removesuffix("Transform") in (*MADE_FOR_A_DIMENSION, *MADE, *READ, "Identity") or name in AS_AFFINE
    if not (is_linear or name in (SPLINE, LEGACY_SPLINE, *FIELDS)):
        raise InputError(f"It holds a {name[:100]}, which is not supported. {EXPORT}")
    if not sizes or sizes[1] != sizes[2] or sizes[1] not in "23":
        raise InputError(f"It holds a {entry.kind[:100]}. Only 2-D and 3-D transforms are supported.")
    count = int(sizes[1])
    if is_linear:
        refuse_huge(entry.parameters, entry.fixed)
        return _linear_part(entry, count)
    grid = _grid_of(entry, count)
    _require_count(entry, count * math.prod(grid.size))
    if name in FIELDS:
        return SimpleItk().image(entry.parameters, grid, vector=True)
    order = int(sizes[3] or 3)
    if order > 3 or min(grid.size) <= order:
        raise InputError(f"Its B-spline of order {order} has {grid.size} control points, which ITK can't use.")
    spline = SimpleItk().zero_spline(order, [*grid.size, *grid.origin, *grid.spacing, *grid.direction])
    SimpleItk().set_parameters(spline, entry.parameters)
    return spline


def _grid_of(entry: Entry, count: int) -> Grid:
    fixed = entry.fixed
    # The oldest B-splines have no direction.
    if len(fixed) == 3 * count and entry.class_name == LEGACY_SPLINE and not entry.is_open_ended:
        fixed = np.append(fixed, np.eye(count))
    if len(fixed) != count * (3 + count):
        raise EOFError(f"its {entry.class_name} has {len(fixed)} fixed parameters, and needs {count * (3 + count)}")
    size, origin, spacing, direction = np.split(fixed, [count, 2 * count, 3 * count])
    if not ((size >= 1) & (size < 2**32) & (size == size.round())).all():
        raise ValueError(f"its header claims the size {size.tolist()}")
    axes = direction.reshape(count, count)
    # The last number is a direction cosine, so the others show whether it is whole.
    if entry.is_open_ended and not np.allclose(axes @ axes.T, np.eye(count), rtol=0, atol=1e-12):
        raise open_end()
    steps, start, cosines = (tuple(each.tolist()) for each in (spacing, origin, direction))
    return Grid(tuple(size.astype(int).tolist()), steps, start, cosines)


def _linear_part(entry: Entry, count: int) -> sitk.Transform:
    if entry.class_name in AS_AFFINE:
        entry = entry._replace(kind=f"AffineTransform_double_{count}_{count}")
    name = entry.class_name.removesuffix("Transform")
    if name == "Identity":
        return sitk.Transform(count, sitk.sitkIdentity)
    made = None if name in READ else getattr(sitk, entry.class_name)(*[count] * (name in MADE_FOR_A_DIMENSION))
    if made and made.GetDimension() == count and made.GetNumberOfFixedParameters() == len(entry.fixed):
        _require_count(entry, made.GetNumberOfParameters())
        made.SetFixedParameters(entry.fixed.tolist())
        made.SetParameters(entry.parameters.tolist())
    elif entry.is_open_ended and len(entry.fixed) < (made.GetNumberOfFixedParameters() if made else count + 1):
        raise open_end()
    else:
        made = _as_itk_reads(entry, count)
    if entry.is_open_ended and entry.fixed.any():
        raise open_end()
    if entry.is_open_ended and len(entry.fixed):
        warn("The transform file's last line has no end. It is taken to be whole, with its centre at the origin.")
    return made


def _as_itk_reads(entry: Entry, count: int) -> sitk.AffineTransform:
    """SimpleITK hands out a rare class only within a composite. An empty one tells how many parameters it has."""
    with tempfile.TemporaryDirectory() as folder:
        path, heading = Path(folder, "part.tfm"), f"Transform: {COMPOSITE}_double_{count}_{count}\n"
        path.write_text(f"{heading}Transform: {entry.class_name}_double_{count}_{count}\n")
        _require_count(entry, sitk.ReadTransform(str(path)).GetNumberOfParameters())
        kinds = (f"{name}_double_{count}_{count}" for name in (COMPOSITE, entry.class_name))
        write_entries(path, [entry._replace(kind=kind) for kind in kinds])
        linear = linear_of(sitk.ReadTransform(str(path)))
    return sitk.AffineTransform(linear.matrix.ravel().tolist(), linear.offset.tolist())


def _require_count(entry: Entry, needed: int) -> None:
    if (count := len(entry.parameters)) != needed:
        length = "shorter" if count < needed else "longer"
        raise ValueError(f"it is {length} than it says: its {entry.class_name} has {count:,} of {needed:,} parameters")


def _with_bulk(spline: sitk.Transform, bulk: sitk.Transform) -> sitk.Transform:
    """Slicer adds the spline's displacement to the bulk transform: A(x) + u(x), which is A(x + A⁻¹u(x))."""
    count = spline.GetDimension()
    if not (bulk.IsLinear() and bulk.GetDimension() == count and np.linalg.cond(linear_of(bulk).matrix) < 1e12):
        raise InputError(f"Its B-spline's bulk transform is not an invertible linear one. {EXPORT}")
    moves = np.linalg.solve(linear_of(bulk).matrix, np.reshape(spline.GetParameters(), (count, -1)))
    spline.SetParameters(moves.ravel().tolist())
    return sitk.CompositeTransform([bulk, spline])


def _turned_around(transform: sitk.Transform) -> sitk.Transform:
    """The parts in the opposite order, with the linear ones inverted."""
    parts = [part.GetInverse() if part.IsLinear() else part for part in leaves_of(SimpleItk(), transform)]
    return parts[0] if len(parts) == 1 else sitk.CompositeTransform(parts)


def _entry_of(part: Deformation, inverted: bool) -> Entry:
    if isinstance(part, sitk.Image | sitk.DisplacementFieldTransform):
        field = FieldInput(part).field
        grid = field.grid
        fixed = np.array([*grid.size, *grid.origin, *grid.spacing, *grid.direction], float)
        kind = f"{INVERSE * inverted}{FIELD}_double_{grid.dimension}_{grid.dimension}"
        return Entry(kind, np.asarray(field.vectors, float).ravel(), fixed)
    kind = f"{SimpleItk().transform_name(part)}_double_{part.GetDimension()}_{part.GetDimension()}"
    if isinstance(part, sitk.BSplineTransform):
        kind = INVERSE * inverted + kind + f"_{part.GetOrder()}" * (part.GetOrder() != 3)
    return Entry(kind, SimpleItk().parameters(part), np.array(part.GetFixedParameters(), float))
