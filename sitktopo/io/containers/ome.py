"""The metadata of an OME-Zarr displacement field.

Its component i lies along its i-th spatial axis, in that axis's unit. Version 0.6 defines such fields. The earlier
versions can describe the same array, and are read too.
"""

import copy
import posixpath
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.io.arrays import Layout
from sitktopo.io.conventions import Convention, Encoding

OME = Convention(
    "ome-zarr", "an OME-Zarr displacement field, placed by its own metadata", Encoding.along_axes, z_first=True
)
# The types of a vector axis, and of the transformation that such a field defines.
VECTOR_AXES, FIELD_TRANSFORMS = ("displacement", "coordinate"), ("displacements", "coordinates")
LPS = {"x": "right-to-left", "y": "anterior-to-posterior", "z": "inferior-to-superior"}
# The names of cubic interpolation in the schema, and in the text of the specification.
CUBIC = ("cubic", "bspline-cubic")
# Where a new store has its array.
LEVEL = "0"


@dataclass(frozen=True)
class OmeLevel:
    """One array of a multiscale image, at `path` in a group with these attributes, or with them itself."""

    attributes: dict[str, Any]
    path: str

    @classmethod
    def of(cls, attributes: dict[str, Any], path: str | None = None) -> "OmeLevel | None":
        """The level at that path. With none, it is the one that the transformation names, or else the finest."""
        if path == "":
            return cls(attributes, path) if "coordinateSystems" in _ome(attributes) else None
        images = _ome(attributes).get("multiscales", [])
        levels = [level["path"] for image in images for level in image["datasets"]]
        if path is None and levels:
            path = next((each for each in fields_named_in(attributes) if each in levels), levels[0])
        return cls(attributes, path) if path is not None and path in levels else None

    @property
    def can_name_interpolation(self) -> bool:
        """Only a multiscale image of version 0.6 or later has a place for it."""
        return bool(self.path) and "coordinateSystems" in self._image

    @property
    def is_field(self) -> bool:
        return any(axis.get("type") in VECTOR_AXES for axis in self._axes)

    def field(self, shape: tuple[int, ...]) -> tuple[Layout, Grid, Encoding]:
        axes = self._axes
        spatial = [number for number, axis in enumerate(axes) if axis.get("type") == "space"]
        others, count = [number for number in range(len(axes)) if number not in spatial], len(spatial)
        if len(axes) != len(shape) or count not in (2, 3) or others not in ([0], [count]) or shape[others[0]] != count:
            described = ", ".join(f"{axis.get('name')} ({axis.get('type')})" for axis in axes)
            raise InputError(
                f"Its array has the shape {shape} and the axes {described}. A field has two or three spatial axes, and "
                "before or after them one axis with a component for each."
            )
        names = [str(axes[number]["name"]).lower() for number in spatial]
        if set(names) == set("xyz"[:count]) and sorted(names) not in (names, names[::-1]):
            raise InputError(f"Its spatial axes are {', '.join(names)}. Only z, y, x and x, y, z are understood.")
        layout = Layout(shape, (), others == [0], z_first=names != list("xyz"[:count]))
        layout = layout._replace(size=layout.ordered([shape[number] for number in spatial]))
        steps, origin = (np.array(layout.ordered(values[spatial].tolist())) for values in self._placement())
        direction = tuple(np.diag(np.sign(steps)).ravel().tolist())
        grid = Grid(layout.size, tuple(np.abs(steps).tolist()), tuple(origin.tolist()), direction)
        encoding = replace(Encoding.lps(grid), by_vector=np.array(layout.ordered(np.eye(count).tolist())))
        if axes[others[0]].get("type") == "coordinate":
            encoding = replace(encoding, by_index=-grid.matrix, offset=-origin)
        return layout, grid, encoding

    def caveats(self) -> list[str]:
        """Where its space is not LPS millimetres. J is the same in any."""
        axes = [axis for axis in self._axes if axis.get("type") == "space"]
        units = sorted({str(axis["unit"]) for axis in axes if axis.get("unit")})
        turned = any(
            LPS.get(axis["name"], "?") not in str(axis["orientation"]) for axis in axes if axis.get("orientation")
        )
        return [
            *[f"Lengths stay in the store's own unit, {' and '.join(units)}, wherever millimetres are named."]
            * (units not in ([], ["millimeter"])),
            *["Positions stay along the store's own axes, which are not oriented as LPS."] * turned,
        ]

    def alone(self, interpolation: str = "linear") -> dict[str, Any]:
        """The attributes of a group that holds only this level. They name the interpolation that a parent named."""
        attributes = copy.deepcopy(self.attributes)
        image = replace(self, attributes=attributes)._image
        _ome(attributes)["multiscales"] = [image]
        uses = _uses(attributes, self.path)
        image["datasets"] = [level for level in image["datasets"] if level["path"] == self.path]
        if interpolation != "linear" and not uses:
            space = {"name": "space of the field", "axes": [axis for axis in self._axes if axis.get("type") == "space"]}
            is_coordinate = any(axis.get("type") == "coordinate" for axis in self._axes)
            ends = {end: {"name": space["name"]} for end in ("input", "output")}
            uses = [{"type": FIELD_TRANSFORMS[is_coordinate], **ends}]
            image["coordinateSystems"].append(space)
            image.setdefault("coordinateTransformations", []).extend(uses)
        for each in uses:
            each["path"] = self.path
            if interpolation != "linear":
                each["interpolation"] = interpolation
        return attributes

    @property
    def _image(self) -> dict[str, Any]:
        if not self.path:
            return _ome(self.attributes)
        images = _ome(self.attributes)["multiscales"]
        return next(image for image in images if any(level["path"] == self.path for level in image["datasets"]))

    @property
    def _transformations(self) -> list[dict[str, Any]]:
        """From the array's indices to its physical space."""
        image = self._image
        level = next(each for each in image["datasets"] if each["path"] == self.path) if self.path else image
        # Before version 0.6, the image's own transformations belong to the placement of every level.
        shared = image.get("coordinateTransformations", []) if "axes" in image else []
        return [*level.get("coordinateTransformations", []), *shared]

    @property
    def _axes(self) -> list[dict[str, Any]]:
        if "coordinateSystems" not in self._image:
            return [axis if isinstance(axis, dict) else {"name": axis} for axis in self._image.get("axes", [])]
        systems, output = self._image["coordinateSystems"], (self._transformations or [{}])[-1].get("output")
        name = output.get("name") if isinstance(output, dict) else output
        return list(next((each for each in systems if each["name"] == name), systems[0])["axes"])

    def _placement(self) -> tuple[Any, Any]:
        """Each axis's step, and where it starts."""
        scale, shift, steps = np.ones(len(self._axes)), np.zeros(len(self._axes)), self._transformations
        while steps:
            kind = (step := steps.pop(0))["type"]
            if kind == "sequence":
                steps[:0] = step["transformations"]
            elif kind == "scale" and kind in step:
                scale, shift = scale * step[kind], shift * step[kind]
            elif kind == "translation" and kind in step:
                shift = shift + step[kind]
            elif kind != "identity":
                raise InputError(
                    f"It is placed by a '{kind}'. Only a scale and a translation in the metadata are read."
                )
        return scale, shift


def fields_named_in(attributes: dict[str, Any]) -> list[str]:
    """The paths of the fields that a group's transformations use."""
    return [str(step["path"]) for step in _field_steps(_ome(attributes)) if "path" in step]


def interpolations_named_in(attributes: dict[str, Any], path: str) -> set[str]:
    """Those with which a group's transformations use the array at this path in it."""
    return {str(step.get("interpolation", "linear")) for step in _uses(attributes, path)}


def _uses(attributes: dict[str, Any], path: str) -> list[dict[str, Any]]:
    """The transformations that name the array, a group around it, or another level of its image."""
    places = {".", *(posixpath.normpath("/".join(path.split("/")[:n])) for n in range(1, path.count("/") + 2))}
    for image in _ome(attributes).get("multiscales", []):
        if path in (levels := [level["path"] for level in image["datasets"]]):
            places.update(map(posixpath.normpath, levels))
    steps = _field_steps(_ome(attributes))
    return [step for step in steps if posixpath.normpath(str(step.get("path", "")).strip("/")) in places]


def _field_steps(item: Any) -> Iterator[dict[str, Any]]:
    """At any depth: in an image or a scene, and within a sequence, a bijection or any other wrapper."""
    if isinstance(item, dict) and item.get("type") in FIELD_TRANSFORMS:
        yield item
    for member in item.values() if isinstance(item, dict) else item if isinstance(item, list) else ():
        yield from _field_steps(member)


def attributes_for(grid: Grid, interpolation: str = "linear") -> dict[str, Any]:
    """Those of a new group of version 0.6, whose array has its components first."""
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"[-grid.dimension :]]
    steps = [
        {"type": "scale", "scale": [1.0, *grid.spacing[::-1]]},
        {"type": "translation", "translation": [0.0, *grid.origin[::-1]]},
    ]
    placement = {"type": "sequence", "input": {"path": LEVEL}, "output": {"name": "field"}, "transformations": steps}
    ends = {"input": {"name": "physical"}, "output": {"name": "physical"}}
    image = {
        "coordinateSystems": [
            {"name": "field", "axes": [{"name": "c", "type": "displacement", "discrete": True}, *axes]},
            {"name": "physical", "axes": axes},
        ],
        "datasets": [{"path": LEVEL, "coordinateTransformations": [placement]}],
        "coordinateTransformations": [{"type": "displacements", **ends, "path": LEVEL, "interpolation": interpolation}],
    }
    return {"ome": {"version": "0.6", "multiscales": [image]}}


def _ome(attributes: dict[str, Any]) -> Any:
    """Before version 0.5 they had no key of their own."""
    return attributes.get("ome", attributes)
