"""A volume in Neuroglancer, which is served from this process: on the loopback address, and with nothing else."""

import sys
import webbrowser
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np

from .model.beam.maps import MapsData
from .model.grid import Grid
from .model.result import ResultData
from .model.scan import ScanData
from .model.volumes import Volumes, quantity_of
from .physics.attenuation import DARKEST
from .support.errors import JsctError
from .support.lazy import LazyVolume
from .writers.maps import CLASS_Z, CLASSES, UNKNOWN
from .writers.marks import incompleteness
from .writers.picture import grey_window

_LOOPBACK = "127.0.0.1"
_NO_CODE = {"codeVisible": False}  # so that the window control comes first
_open: set["Viewer"] = set()  # Neuroglancer holds its viewers only weakly

# In 3-D each pixel shows the densest matter along its line, so the case hides nothing that is denser than it.
_GREY = """#uicontrol invlerp window(range=[{0:.6g}, {1:.6g}], window=[{0:.6g}, {2:.6g}])
void main() {{
  emitGrayscale(window());
}}
"""
_COLOURS = """#uicontrol invlerp electron_density(range=[0, {top:.6g}], window=[0, 8], channel=[0])
void main() {{
  float z = getDataValue(1), strength = electron_density();
  vec3 hue = mix(vec3{organic}, vec3{inorganic}, smoothstep({0}, {1}, z));
  hue = getDataValue(2) < 0.5 ? vec3{unknown} + 0.35 : mix(hue, vec3{metal}, smoothstep({2}, {3}, z));
  emitIntensity(getDataValue(0) / 10.0);
  emitRGB(hue * (VOLUME_RENDERING ? strength * strength * strength : strength));
}}
"""


class Viewer:
    """`url` holds a secret, without which the server answers nothing."""

    def __init__(self, viewer: Any) -> None:
        self._viewer, self.url = viewer, viewer.get_viewer_url()
        _open.add(self)

    def close(self) -> None:
        from neuroglancer import server

        _open.discard(self)
        self._viewer.volume_manager.volumes.clear()
        if not _open:
            server.stop()

    def __repr__(self) -> str:
        return f"<Viewer at {self.url}>"

    def _repr_html_(self) -> str:
        link = f'<a href="{self.url}" target="_blank">Open it in a tab</a>'
        return f'<iframe src="{self.url}" style="width: 100%; height: 640px; border: 0"></iframe>{link}'


class _Channels:
    """Volumes as one array whose first axis is theirs, without a copy. Air has a Z of 0."""

    def __init__(self, volumes: Sequence[Any]) -> None:
        self._volumes, self.shape, self.dtype = volumes, (len(volumes), *volumes[0].shape), np.dtype(np.float32)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.nan_to_num(np.stack([own[index[1:]] for own in self._volumes[index[0]]], dtype=np.float32))


def show(
    source: ResultData | MapsData | Volumes,
    objects: Any = None,
    *,
    name: str = "",
    port: int = 0,
    window: tuple[float, float] | None = None,
    browser: bool = True,
) -> Viewer:
    if find_spec("neuroglancer") is None:
        raise JsctError("the viewer needs Neuroglancer. Install it: pip install '.[viewer]' in the project's folder")
    import neuroglancer as ng

    if not ng.is_server_running():
        ng.set_server_bind_address(_LOOPBACK, port)
    try:
        viewer, grid = ng.Viewer(allow_credentials=False), source.grid
    except OSError as error:
        raise JsctError(f"cannot listen on port {port}: {error.strerror}. Choose another --port") from None
    with viewer.txn() as state:
        state.dimensions, state.title = _space(grid, "xyz"), " ".join(filter(None, (name, incompleteness(source))))
        for title, layer in _images(source, window).items():
            state.layers[title] = layer
        if objects:
            state.layers.append(name="objects", layer=_labels(objects, tinted=not isinstance(source, MapsData)))
            state.layers.append(name="list", layer=_list(objects))
        state.position = np.divide(grid.center, grid.voxel_size)[::-1]
        longest = max(np.multiply(grid.shape, grid.voxel_size)) / min(grid.voxel_size)
        state.cross_section_scale, state.projection_scale = longest / 480, 1.3 * longest
        state.projection_orientation, state.layout = [-0.25, 0.35, 0.1, 0.9], "4panel"
        state.show_default_annotations = False
        state.cross_section_background_color, state.show_slices, state.show_axis_lines = "#000000", False, False
        state.selected_layer.layer, state.selected_layer.visible = state.layers[0].name, True
    with viewer.config_state.txn() as config:
        config.status_messages["incomplete"] = incompleteness(source)
        if not config.status_messages["incomplete"]:
            del config.status_messages["incomplete"]
    shown = Viewer(viewer)
    if browser and "ipykernel" not in sys.modules:  # a notebook shows it in place
        with suppress(webbrowser.Error):
            webbrowser.open(shown.url)
    return shown


def show_scan(scan: ScanData, *, browser: bool) -> Viewer:
    blank = np.broadcast_to(scan.blank, scan.geometry.shape)

    def integrals(first: int, stop: int) -> np.ndarray:
        counts, incident = scan.counts[first:stop], blank[first:stop]
        return -np.log(np.maximum(np.divide(counts, incident, out=np.ones_like(counts), where=incident > 0), DARKEST))

    volume = LazyVolume(scan.geometry.shape, np.float32, integrals)
    return show(Volumes(Grid(volume.shape, 1.0), {"line integral": volume}), browser=browser)


def _space(grid: Grid, names: str = "zyx", channels: int = 0) -> Any:
    import neuroglancer as ng

    scales = [grid.voxel_size["zyx".index(name)] for name in names]
    return ng.CoordinateSpace(
        names=[*["c^"] * channels, *names], units=[*[""] * channels, *["mm"] * 3], scales=[*[1] * channels, *scales]
    )


def _source(volume: Any, grid: Grid, **more: Any) -> Any:
    """In its place, in millimetres. Neuroglancer counts from a voxel's corner."""
    import neuroglancer as ng

    channels = len(volume.shape) - 3
    space, shift = _space(grid, channels=channels), [*[0] * channels, *(np.divide(grid.origin, grid.voxel_size) - 0.5)]
    transform = ng.CoordinateSpaceTransform(
        output_dimensions=space, matrix=np.column_stack([np.eye(len(shift)), shift])
    )
    return ng.LayerDataSource(ng.LocalVolume(volume, space, **more), transform=transform)


def _images(source: ResultData | MapsData | Volumes, window: tuple[float, float] | None) -> dict[str, Any]:
    import neuroglancer as ng

    name, volume = (source if isinstance(source, Volumes) else Volumes.of(source, ("attenuation",))).first
    low, high = window or grey_window([volume])
    looks = {
        "volume_rendering_mode": "max",
        "volume_rendering_depth_samples": 256,
        "opacity": 1,
        "tab": "rendering",
    }
    grey = ng.ImageLayer(
        _NO_CODE,
        source=_source(volume, source.grid, volume_type="image"),
        shader=_GREY.format(low, high, 4 * high),
        **looks,
    )
    if not isinstance(source, MapsData):
        return {name: grey}
    volumes = _Channels([quantity_of(source, own) for own in ("electron_density", "z_effective", "reliable")])
    hues = dict(zip(("organic", "inorganic", "metal"), CLASSES.values(), strict=True))
    shader = _COLOURS.format(*CLASS_Z, top=1.3, unknown=UNKNOWN, **hues)
    colours = ng.ImageLayer(_NO_CODE, source=_source(volumes, source.grid, volume_type="image"), shader=shader, **looks)
    return {"density, Z, reliable": colours, name: ng.ManagedLayer(name, grey, visible=False)}


def _labels(objects: Any, *, tinted: bool) -> Any:
    """A tint would falsify screening's colours."""
    import neuroglancer as ng

    source = _source(objects.labels.astype(np.uint32), objects.grid, volume_type="segmentation")
    return ng.SegmentationLayer(source=source, selected_alpha=0.25 * tinted, not_selected_alpha=0)


def _list(objects: Any) -> Any:
    import neuroglancer as ng

    def box(own: Any) -> Any:
        low, high = (np.divide(corner, objects.grid.voxel_size)[::-1] for corner in own.box)
        matter = (
            f"density {own.electron_density:.2f}, Z {own.z_effective:.1f}"
            if own.mass_g
            else f"{own.attenuation:.4f}/mm"
        )
        words = f"{own.label}: {own.kind}, {own.volume_ml:.3g} ml, {matter}{', not reliable' * (not own.reliable)}"
        return ng.AxisAlignedBoundingBoxAnnotation(id=str(own.label), point_a=low, point_b=high, description=words)

    return ng.LocalAnnotationLayer(
        dimensions=_space(objects.grid, "xyz"),
        annotations=list(map(box, objects)),
        annotation_color="#607080",
        shader="void main() { if (PROJECTION_VIEW) discard; setColor(defaultColor()); }",
    )
