"""elastix's transforms: a chain of parameter files, each composed with the one before or added to it."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sitktopo.core.chain import Linear, Part, as_spline
from sitktopo.core.claim import Application
from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array, Spline
from sitktopo.errors import InputError
from sitktopo.io.containers.elastix_parameters import INITIAL_KEYS, NO_INITIAL, Parameters, read_chain
from sitktopo.io.containers.text_headers import files_of
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats import elastix_parts as parts_of
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Original, Source
from sitktopo.io.formats.control_points import parts_in, same_but_for_nodes
from sitktopo.io.formats.itk_field import ITK
from sitktopo.io.geometry import inverted
from sitktopo.io.images import write_with_itk
from sitktopo.io.suffixes import has_suffix
from sitktopo.jacobian.composite import Composite
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import parameters_of, transform_of

TRANSFORMIX = Convention(
    "transformix",
    "elastix's parameter files, with any field beside them",
    Encoding.lps,
    application=Application("elastix"),
)
FIRST_ENTRY = re.compile(r"(?:\s*(?://|#).*\n)*+\s*(?:\([A-Z]\w+[ \t]|[A-Z]\w+[ \t]*=)")
RESAMPLING = {
    "FixedInternalImagePixelType": "float",
    "MovingInternalImagePixelType": "float",
    "UseDirectionCosines": "true",
    "HowToCombineTransforms": "Compose",
    "ResampleInterpolator": "FinalBSplineInterpolator",
    "FinalBSplineInterpolationOrder": 3,
    "Resampler": "DefaultResampler",
    "DefaultPixelValue": 0,
    "ResultImageFormat": "nii.gz",
    "ResultImagePixelType": "float",
}


Link = tuple[Parameters, Field | None]


@dataclass(frozen=True)
class _Original(Original):
    chain: list[Parameters]
    # For each link that is a spline or a field, the matrix from its part's vectors to the file's.
    to_stored: dict[int, Array]
    # None for a sum that was sampled.
    content: Deformation | None

    def takes(self, path: Path, content: Deformation, options: FileOptions) -> bool:
        return self.content is not None and same_but_for_nodes(content, self.content)

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        links: list[Link] = [(link, None) for link in self.chain]
        deformable = [part for part in parts_in(content) if not isinstance(part, Linear)]
        for (number, back), part in zip(self.to_stored.items(), deformable, strict=True):
            link, own = self.chain[number], _scaled(part, back)
            links[number] = (
                (link, own) if isinstance(own, Field) else (link.with_(TransformParameters=parameters_of(own)), None)
            )
        _write_links(path, links, options)


class ParameterFiles(Format):
    files = "a .txt or .toml file"
    conventions = (TRANSFORMIX,)
    tool = ITK
    application = TRANSFORMIX.application
    native_suffixes = (".txt", ".toml")

    def recognises(self, source: Source) -> bool:
        first = FIRST_ENTRY.match(source.text)
        return first is not None and has_suffix(source.path, (".toml",)) == first[0].endswith("=")

    def files_of(self, source: Source) -> list[Path]:
        chain = read_chain(source.path)
        fields = [parts_of.field_file(link, False) for link in chain if link.text("Transform") == parts_of.FIELD]
        return [*(link.path for link in reversed(chain)), *(each for field in fields for each in files_of(field))]

    def takes(self, content: Deformation, like: DeformationFile | None) -> bool:
        return True

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        beside = options.destination is not None
        chain = read_chain(source.path, beside)
        fixed, sampled_from = parts_of.grid_in(chain[-1]), ""
        parts: list[Part] = []
        to_stored: dict[int, Array] = {}
        for number, link in enumerate(chain):
            how = link.text("HowToCombineTransforms", "Compose") if number else "Compose"
            if how not in ("Compose", "Add") or parts_of.dimension_of(link) != fixed.dimension:
                raise InputError(f"{link.path} has another dimension, or combines its transforms by {how[:40]!r}.")
            part = parts_of.part_of(link, number == 0 or how == "Add", beside)
            if not isinstance(part, Linear):
                to_stored[number] = np.eye(fixed.dimension)
            if how == "Compose":
                parts.append(part)
            elif len(to_stored) > 1:
                parts, sampled_from = [_sampled_sum(parts, part, options.reference or fixed)], "a sum of deformations"
            else:
                parts, back = _sum(parts, part, fixed.dimension)
                to_stored = {key: matrix @ back for key, matrix in to_stored.items()}
        only = parts[0] if len(parts) == 1 else None
        content = SimpleItk().image(only.vectors, only.grid, True) if isinstance(only, Field) else transform_of(parts)
        original = _Original(chain, to_stored, None if sampled_from else content)
        return DeformationFile(content, original=original, fixed_grid=fixed, sampled_from=sampled_from)

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        _write_links(path, _new_links(content, options, like if like and like.format is self else None), options)


def _write_links(path: Path, links: list[Link], options: FileOptions) -> None:
    """The files that it names lie beside it. They are named in full, since transformix looks in no other folder."""
    folder, previous = (options.destination or path).absolute().parent, NO_INITIAL
    for number, (link, field) in enumerate(links, 1):
        own = path if number == len(links) else path.with_name(f"{path.stem}.initial{number - 1}{path.suffix}")
        if field:
            name = f"{own.stem}.field.mha"
            write_with_itk(path.with_name(name), SimpleItk().image(field.vectors.astype(np.float32), field.grid, True))
            link = link.with_(**{parts_of.FIELD_FILE: str(folder / name), parts_of.FIELD_ORDER: 1})
        keys = [key for key in INITIAL_KEYS if key in link.entries] or INITIAL_KEYS[:1]
        link.with_(**dict.fromkeys(keys, previous)).write(own)
        previous = str(folder / own.name)


def _scaled(part: Spline | Field, matrix: Array) -> Spline | Field:
    nodes = as_spline(part).nodes
    nodes = nodes if np.array_equal(matrix, np.eye(len(matrix))) else Field(nodes.nodes @ matrix.T, nodes.grid)
    return Spline(nodes, part.order) if isinstance(part, Spline) else nodes


def _sum(before: list[Part], added: Part, count: int) -> tuple[list[Part], Array]:
    """As a composition, where at most one term is deformable. With it, the way back to that term's own vectors.

    Q(Px + u(Px)) + Bx - x is K(Px + v(Px)), where KP = QP + B - 1, and Kv = Qu.
    """
    whole = partial(Composite, dimension=count)
    terms = sorted([whole(before), whole([added])], key=lambda term: not term.deformable)
    own, other = (whole([part for part in term.parts if isinstance(part, Linear)]).lead_in for term in terms)
    total = Linear(own.matrix + other.matrix - np.eye(count), own.offset + other.offset)
    if not terms[0].deformable:
        return [total], np.eye(count)
    first, back = terms[0].lead_in, inverted(own.matrix) @ total.matrix
    back = first.matrix @ back @ inverted(first.matrix)
    lead = [first] * isinstance(terms[0].parts[0], Linear)
    return [*lead, _scaled(terms[0].deformable[0], inverted(back)), total.after(first.inverse())], back


def _sampled_sum(before: list[Part], added: Part, grid: Grid) -> Field:
    terms = (SimpleItk().array(SimpleItk().sampled(transform_of(parts), grid)) for parts in (before, [added]))
    return Field(np.add(*terms), grid)


def _new_links(content: Deformation, options: FileOptions, like: DeformationFile | None) -> list[Link]:
    """One for each part, with the settings of `like`."""
    parts = parts_in(content)
    fixed = (
        options.reference
        or (like and like.fixed_grid)
        or (parts[0].grid if parts and isinstance(parts[0], Field) else None)
    )
    if not fixed:
        raise InputError("elastix's files record the fixed image's grid. Give that image (--reference).")
    count = fixed.dimension
    common: dict[str, Any] = {
        "FixedImageDimension": count,
        "MovingImageDimension": count,
        **parts_of.grid_entries(fixed),
    }
    settings = Parameters(Path(), {}).with_(**common, **RESAMPLING)
    if like and isinstance(like.original, _Original):
        kept = {key: value for key, value in like.original.chain[-1].entries.items() if key in RESAMPLING}
        settings = replace(settings, entries=settings.entries | kept).with_(HowToCombineTransforms="Compose")
    return [
        (
            Parameters(Path(), {}).with_(**parts_of.entries_of(part)).with_(**settings.entries),
            part if isinstance(part, Field) else None,
        )
        for part in parts or [Linear(np.eye(count), np.zeros(count))]
    ]


FORMATS = (ParameterFiles(),)
