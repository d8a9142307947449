"""DICOS CT, the format of baggage screening: one multi-frame file in modified Hounsfield units."""

import datetime
import logging
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..files.text import printable, quoted
from ..model.beam.materials import material
from ..model.grid import Grid
from ..model.result import ResultData
from ..support.errors import InputError, warn
from .marks import incompleteness

CT_STORAGE = "1.2.840.10008.5.1.4.1.1.501.1"
WATER = 0.02  # 1/mm, at about 60 keV; for a result that does not know its energy
_VERSION = "V03"
# Tags of DICOS that DICOM's dictionary lacks, or gives another meaning.
_META_VERSION, _IMAGE_ORIGIN, _COORDINATE_SYSTEM, _EFFECTIVE_ENERGY = 0x00020004, 0x00080118, 0x00082108, 0x43000902
_UNKNOWN = (
    *("IssuerOfPatientID", "Manufacturer", "ManufacturerModelName", "DeviceSerialNumber"),
    *("InstitutionName", "InstitutionAddress", "StationName"),
)
_HIGHEST = 65535
_MOST_BYTES = (1 << 32) - 2  # an element's length has 32 bits


def check_identifier(name: str, value: Any) -> str:
    """DICOM's long string. A backslash would split it into several values."""
    if not isinstance(value, str) or not 0 < len(value.encode(errors="replace")) <= 64:
        raise InputError(f"{name} is {quoted(value)}; expected text of 1 to 64 bytes")
    if "\\" in value or printable(value) != value or value != value.strip():
        raise InputError(
            f"{name} is {quoted(value)}; DICOS cannot hold a backslash, a control character or a space at either end"
        )
    return value


def write_dicos(
    path: Path, result: ResultData, volume: np.ndarray, *, water: float | None = None, bag_id: str = "unidentified"
) -> None:
    from pydicom import Dataset, FileMetaDataset, uid

    energy = result.settings.get("energy_kev")
    water = water or (float(material("water").attenuation(energy)) if energy else WATER)
    if max(volume.shape[1:]) > _HIGHEST or 2 * volume.size > _MOST_BYTES:
        raise InputError(
            f"a volume of shape {volume.shape} does not fit in DICOS, which holds 4 GB and {_HIGHEST} rows or "
            "columns. Write it as .h5, or use a coarser grid"
        )
    logging.getLogger("jsct_gpu").info("DICOS values are modified Hounsfield units: 1000 is water, %g/mm", water)
    file = Dataset()
    file.file_meta = FileMetaDataset()
    file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    file.file_meta.add_new(_META_VERSION, "CS", _VERSION)
    file.DICOSVersion = _VERSION
    _identify(file, bag_id)
    file.add_new(_EFFECTIVE_ENERGY, "FL", energy or 0.0)
    _describe_frames(file, result.grid)
    file.ImageComments = f"Modified Hounsfield units: air is 0 and water, {water!r}/mm, is 1000"
    if mark := incompleteness(result):
        file.AcquisitionStatus, file.ImageComments = "INCOMPLETE", f"{file.ImageComments}. {mark}"
    file.NumberOfFrames, file.Rows, file.Columns = volume.shape
    file.SamplesPerPixel, file.PhotometricInterpretation, file.PixelRepresentation = 1, "MONOCHROME2", 0
    file.BitsAllocated, file.BitsStored, file.HighBit = 16, 16, 15
    file.add_new("PixelData", "OW", _modified_hounsfield(volume, water).tobytes())
    file.save_as(path, enforce_file_format=True)


def _identify(file: Any, bag_id: str) -> None:
    from pydicom.uid import generate_uid

    now = datetime.datetime.now()
    if not bag_id.isascii():
        file.SpecificCharacterSet = "ISO_IR 192"
    file.SOPClassUID, file.Modality = CT_STORAGE, "CT"
    for level in ("SOPInstance", "StudyInstance", "SeriesInstance", "FrameOfReference"):
        setattr(file, f"{level}UID", generate_uid(prefix=None))
    for event in ("InstanceCreation", "Study", "Series", "Content"):
        setattr(file, f"{event}Date", f"{now:%Y%m%d}")
        setattr(file, f"{event}Time", f"{now:%H%M%S}")
    # DICOS keeps the object of inspection in DICOM's patient tags, and the scan in its study tags.
    file.PatientID, file.TypeOfPatientID, file.OOIType = bag_id, "TEXT", "BAGGAGE"
    file.ScanType, file.AcquisitionStatus = "OPERATIONAL", "SUCCESSFUL"
    file.StudyID, file.InstanceNumber = "1", 1
    file.SoftwareVersions = f"jsct-gpu {__version__}"
    # Readers insist on the rest, which a result does not know. The time of writing stands in for the dates.
    for keyword in _UNKNOWN:
        setattr(file, keyword, "unknown")
    file.DateOfLastCalibration, file.TimeOfLastCalibration = file.ContentDate, file.ContentTime
    file.AcquisitionDateTime, file.AcquisitionDuration = f"{now:%Y%m%d%H%M%S}", 1.0
    file.AcquisitionContextSequence, file.PositionReferenceIndicator = [], ""


def _describe_frames(file: Any, grid: Grid) -> None:
    from pydicom.valuerep import format_number_as_ds as decimal

    depth, height, width = map(decimal, grid.voxel_size)
    kind = ["ORIGINAL", "MU", "VOLUME", "NONE"]
    looks = {
        "PixelPresentation": "MONOCHROME",
        "VolumetricProperties": "VOLUME",
        "VolumeBasedCalculationTechnique": "NONE",
    }
    file.update({"ImageType": kind, "BurnedInAnnotation": "NO", "PresentationLUTShape": "IDENTITY", **looks})
    file.add_new(_IMAGE_ORIGIN, "CS", "MACHINE")
    file.add_new(_COORDINATE_SYSTEM, "CS", "RHS")
    file.SharedFunctionalGroupsSequence = _sequence(
        CTXRayDetailsSequence=_sequence(KVP=0, FilterType="NONE", FocalSpots=0),
        CTImageFrameTypeSequence=_sequence(FrameType=kind, **looks),
        PlaneOrientationSequence=_sequence(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        PixelMeasuresSequence=_sequence(PixelSpacing=[height, width], SliceThickness=depth, SpacingBetweenSlices=depth),
        PixelValueTransformationSequence=_sequence(RescaleIntercept=0, RescaleSlope=1, RescaleType="MHU"),
    )
    _, y, x = map(decimal, grid.origin)
    places = (_sequence(ImagePositionPatient=[x, y, decimal(z)]) for z in grid.coordinates()[0].tolist())
    file.PerFrameFunctionalGroupsSequence = [_sequence(PlanePositionSequence=place)[0] for place in places]


def _sequence(**elements: Any) -> list[Any]:
    """A sequence of one item."""
    from pydicom import Dataset

    item: Any = Dataset()
    item.update(elements)
    return [item]


def _modified_hounsfield(volume: np.ndarray, water: float) -> np.ndarray:
    stored, clipped = np.empty(volume.shape, "<u2"), 0
    for target, plane in zip(stored, volume, strict=True):
        values = np.rint(plane.astype(np.float64) / water * 1000)
        clipped += values.size - int(np.count_nonzero((values >= 0) & (values <= _HIGHEST)))
        target[:] = np.clip(np.nan_to_num(values), 0, _HIGHEST)
    if clipped:
        warn(
            f"{clipped} of {volume.size} voxels are NaN or outside 0 to {_HIGHEST * water / 1000:.4g}/mm, the range "
            f"of DICOS with water at {water:g}/mm, and were clipped (NaN to 0). Check water, or write .h5"
        )
    return stored
