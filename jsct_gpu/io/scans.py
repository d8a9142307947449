"""Loading a scan."""

from ..model.geometry import Geometry
from ..model.scan import Scan
from . import exchange, hdf5
from .text import PathLike, as_path, reading


def load_scan(path: PathLike) -> Scan:
    """Reads a scan that `Scan.save` wrote."""
    path = as_path("the scan", path)
    with hdf5.open_file(path) as file, reading(path):
        hdf5.check_version(file, exchange.FORMAT_VERSION)
        counts, group = hdf5.read_array(file, "exchange/data"), file["geometry"]
        beam, radius = hdf5.attribute_text(group, "beam") or "", group.attrs.get("detector_radius_mm")
        geometry = Geometry.from_vectors(hdf5.read_array(group, "vectors"), counts.shape[1:], radius, beam)
        mask = hdf5.read_array(file, "rays/mask") if "rays/mask" in file else None
        return Scan(counts, hdf5.read_array(file, "rays/blank"), geometry, mask=mask)
