"""RTK's geometry XML. RTK turns about y, so its (x, y, z) becomes our (x, z, -y)."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from ...files.atomic import extension
from ...files.text import printable, quoted, read_text
from ...support.errors import InputError
from .itk_stacks import METAIMAGES, STACKS, open_stack
from .vendor import Vendor, files_in

_MOST_BYTES = 1 << 27
_ANGLES = ("InPlaneAngle", "OutOfPlaneAngle", "GantryAngle")
_DISTANCES = ("SourceToIsocenterDistance", "SourceToDetectorDistance")
_OFFSETS = ("SourceOffsetX", "SourceOffsetY", "ProjectionOffsetX", "ProjectionOffsetY")
_KNOWN = (*_ANGLES, *_DISTANCES, *_OFFSETS, "RadiusCylindricalDetector", "Matrix")
_TO_OURS = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])


def read_rtk(path: Path, stack: Path | None = None) -> Vendor:
    shown, views = printable(path), _views(path)

    def column(name: str) -> np.ndarray:
        return np.array([view.get(name, [0.0])[0] for view in views])

    if column("RadiusCylindricalDetector").any():
        raise InputError(f"{shown} describes a cylindrical detector, which is not supported. Describe it in TOML")
    (to_axis, to_detector), offsets = map(column, _DISTANCES), np.column_stack([column(name) for name in _OFFSETS])
    parallel = not to_detector.any()
    if not parallel and min(to_axis.min(), to_detector.min()) <= 0:
        raise InputError(f"{shown} does not give every view its {' and '.join(_DISTANCES)}, above 0")
    turns = Rotation.from_euler("zxy", np.column_stack([column(name) for name in _ANGLES]), degrees=True).as_matrix()
    source = np.column_stack([offsets[:, :2], to_axis])
    corner = np.column_stack([offsets[:, 2:], -to_axis if parallel else to_axis - to_detector])
    for index, view in enumerate(views):
        _check_matrix(f"{shown}, projection {index}", view.get("Matrix"), turns[index], corner[index])

    image = open_stack(stack := stack or _find_stack(path, len(views)))
    middle = image.origin + (np.array(image.shape[:0:-1]) - 1) / 2 @ image.steps
    across, up, middle = (np.broadcast_to(np.append(part, 0), corner.shape) for part in (*image.steps, middle))
    first = np.broadcast_to((0, 0, -1), corner.shape) if parallel else source
    vectors = np.einsum("ij,vjk,pvk->vpi", _TO_OURS, turns, [first, corner + middle, across, up]).reshape(-1, 12)
    beam = "parallel" if parallel else "cone"
    scanner = {"kind": "vectors", "vectors": vectors, "beam": beam, "detector_shape": image.shape[1:]}
    return Vendor(path, "RTK", scanner | {"views": len(views)}, stack=stack)


def _views(path: Path) -> list[dict[str, np.ndarray]]:
    """A value outside the projections holds for those after it."""
    shown, text = printable(path), read_text(path, _MOST_BYTES).strip()
    if "<!ENTITY" in text:
        raise InputError(f"{shown} defines XML entities, which RTK does not write. Is it the right file?")
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{shown} is not valid XML ({printable(error)}). Copy or export it again") from None
    if root.tag != "RTKThreeDCircularGeometry":
        raise InputError(f"{shown} holds {quoted(root.tag)}; expected RTK's RTKThreeDCircularGeometry")
    if root.get("version") not in ("2", "3"):
        raise InputError(f"{shown} has version {quoted(root.get('version'))} of RTK's format; expected 2 or 3")
    current: dict[str, np.ndarray] = {}
    views: list[dict[str, np.ndarray]] = []
    for element in root:
        for item in element if element.tag == "Projection" else [element]:
            if not item.tag.startswith("Collimation"):
                current[item.tag] = _numbers(f"{shown}, projection {len(views)}", item)
        if element.tag == "Projection":
            views.append(dict(current))
            current.pop("Matrix", None)
    if not views:
        raise InputError(f"{shown} has no Projection")
    return views


def _numbers(where: str, item: ElementTree.Element) -> np.ndarray:
    if item.tag not in _KNOWN:
        raise InputError(f"{where} has the element {quoted(item.tag)}, which is not supported")
    try:
        values = np.array((item.text or "").split(), float)
    except ValueError:
        values = np.zeros(0)
    if len(values) != (count := 12 if item.tag == "Matrix" else 1) or not np.all(np.abs(values) < 1e12):
        raise InputError(f"{where}: {item.tag} is {quoted((item.text or '').strip())}; expected {count} finite numbers")
    return values


def _check_matrix(where: str, matrix: np.ndarray | None, turn: np.ndarray, corner: np.ndarray) -> None:
    """It must take points of the detector to their own coordinates."""
    if matrix is None:
        return
    places = np.array([[0.0, 0, 0], [100, 0, 0], [0, 100, 0]])
    found = np.column_stack([(corner + places) @ turn.T, np.ones(3)]) @ matrix.reshape(3, 4).T
    if not np.allclose(found[:, :2], places[:, :2] * found[:, 2:], atol=0.05 * np.abs(found[:, 2]).max()):
        raise InputError(f"{where}: the Matrix disagrees with the angles, distances and offsets. Export it again")


def _find_stack(path: Path, views: int) -> Path:
    stacks = [file for file in files_in(path.parent) if extension(file) in STACKS]
    stacks = [file for file in stacks if extension(file) in METAIMAGES] or stacks  # a volume of ours may be NIfTI
    fitting = stacks if len(stacks) == 1 else [file for file in stacks if open_stack(file).shape[0] == views]
    fitting = [file for file in fitting if file.stem == path.stem] or fitting
    if len(fitting) != 1:
        raise InputError(
            f"{printable(path)} does not hold the detector's size and pitch, which are in the header of the .mha "
            f"projections, and {'several' if fitting else 'no'} stacks of {views} lie beside it. Put one there, or "
            "give it as the scan, and this file with --geometry"
        )
    return fitting[0]
