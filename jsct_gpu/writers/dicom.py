"""DICOM for medical viewers, as one Enhanced CT file; and what DICOS shares with it."""

import datetime
import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._version import __version__
from ..files.text import printable, quoted
from ..model.grid import Grid
from ..model.volumes import Volumes, water_at
from ..support.errors import InputError, warn
from ..support.lazy import planes_of
from .marks import incompleteness

ENHANCED_CT = "1.2.840.10008.5.1.4.1.1.2.1"
LOOKS = {"PixelPresentation": "MONOCHROME", "VolumetricProperties": "VOLUME", "VolumeBasedCalculationTechnique": "NONE"}
_HIGHEST = 65535
_MOST_BYTES = (1 << 32) - 2  # an element's length has 32 bits
_STEPS = {"electron_density": 1e-3, "z_effective": 1e-2}  # that a stored 1 stands for; of the others, 1


class Coding(NamedTuple):
    """A stored 1 stands for `step` of the quantity of that `name`."""

    name: str
    step: float

    @classmethod
    def of(cls, volumes: Volumes, water: float | None) -> "Coding":
        name, energy = volumes.first[0], volumes.settings.get("energy_kev")
        if name != "attenuation":
            return cls(name, _STEPS.get(name, 1.0))
        water = water or water_at(energy)
        logging.getLogger("jsct_gpu").info("values are Hounsfield units, with water at %g/mm", water)
        return cls(name, water / 1000)


def check_identifier(name: str, value: Any) -> str:
    """DICOM's long string. A backslash would split it into several values."""
    if not isinstance(value, str) or not 0 < len(value.encode(errors="replace")) <= 64:
        raise InputError(f"{name} is {quoted(value)}; expected text of 1 to 64 bytes")
    if "\\" in value or printable(value) != value or value != value.strip():
        raise InputError(
            f"{name} is {quoted(value)}; DICOS and DICOM cannot hold a backslash, a control character or a space at "
            "either end"
        )
    return value


def write_dicom(path: Path, volumes: Volumes, *, water: float | None = None, bag_id: str | None = None) -> None:
    coding, kind = Coding.of(volumes, water), ["DERIVED", "PRIMARY", "VOLUME", "NONE"]
    file, is_attenuation = new_file(ENHANCED_CT, volumes, bag_id, kind), coding.name == "attenuation"
    file.update(dict.fromkeys(("PatientName", "PatientBirthDate", "PatientSex", "PatientPosition"), ""))
    file.update({"ReferringPhysicianName": "", "AccessionNumber": "", "SeriesNumber": 1})
    file.update({"ContentQualification": "RESEARCH", "LossyImageCompression": "00", "SeriesDescription": coding.name})
    unit = f"Hounsfield units: water, {coding.step * 1000!r}/mm, is 0" if is_attenuation else coding.name
    file.ImageComments = ". ".join(filter(None, (unit, incompleteness(volumes))))
    shared, scale = (
        file.SharedFunctionalGroupsSequence[0],
        (1, -1000, "HU") if is_attenuation else (coding.step, 0, "US"),
    )
    shared.PixelValueTransformationSequence = sequence(
        **dict(zip(("RescaleSlope", "RescaleIntercept", "RescaleType"), scale, strict=True))
    )
    shared.IrradiationEventIdentificationSequence = sequence(IrradiationEventUID=_uid(volumes.origin, "irradiation"))
    specimen = sequence(CodeValue="123038009", CodingSchemeDesignator="SCT", CodeMeaning="Specimen")
    shared.FrameAnatomySequence = sequence(AnatomicRegionSequence=specimen, FrameLaterality="U")
    order = {"DimensionOrganizationUID": _uid(volumes.origin, "order")}
    file.DimensionOrganizationSequence, file.DimensionOrganizationType = sequence(**order), "3D"
    file.DimensionIndexSequence = sequence(**order, DimensionIndexPointer=0x00200032, FunctionalGroupPointer=0x00209113)
    for number, frame in enumerate(file.PerFrameFunctionalGroupsSequence, 1):
        frame.FrameContentSequence = sequence(DimensionIndexValues=[number], StackID="1", InStackPositionNumber=number)
    save_with_pixels(file, path, volumes.first[1], coding)


def new_file(sop_class: str, volumes: Volumes, bag_id: str | None, kind: list[str]) -> Any:
    """All quantities of one run are series of one study."""
    from pydicom import Dataset, FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian, generate_uid

    file: Any = Dataset()
    shape, now = volumes.grid.shape, datetime.datetime.now()
    if max(shape[1:]) > _HIGHEST or 2 * volumes.grid.size > _MOST_BYTES:
        raise InputError(
            f"a volume of shape {shape} does not fit in DICOS or DICOM, which hold 4 GB and {_HIGHEST} rows or "
            "columns. Write it as .h5 or .zarr, or use a coarser grid"
        )
    origin = volumes.origin or generate_uid(prefix=None)[-16:]
    file.file_meta = FileMetaDataset()
    file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    file.SOPClassUID, file.Modality, file.PatientID = sop_class, "CT", bag_id or origin[:16].upper()
    if not file.PatientID.isascii():
        file.SpecificCharacterSet = "ISO_IR 192"
    file.SOPInstanceUID, file.SeriesInstanceUID = generate_uid(prefix=None), generate_uid(prefix=None)
    file.StudyInstanceUID, file.FrameOfReferenceUID = (_uid(origin, file.PatientID, own) for own in ("study", "frame"))
    for event in ("InstanceCreation", "Study", "Series", "Content"):
        file.update({f"{event}Date": f"{now:%Y%m%d}", f"{event}Time": f"{now:%H%M%S}"})
    file.StudyID, file.InstanceNumber, file.SoftwareVersions = "1", 1, f"jsct-gpu {__version__}"
    # Readers insist on these, which a result does not know.
    file.update(dict.fromkeys(("Manufacturer", "ManufacturerModelName", "DeviceSerialNumber"), "unknown"))
    file.AcquisitionContextSequence, file.PositionReferenceIndicator = [], ""
    file.NumberOfFrames, file.Rows, file.Columns = shape
    file.SamplesPerPixel, file.PhotometricInterpretation, file.PixelRepresentation = 1, "MONOCHROME2", 0
    file.BitsAllocated, file.BitsStored, file.HighBit = 16, 16, 15
    file.update({"ImageType": kind, "BurnedInAnnotation": "NO", "PresentationLUTShape": "IDENTITY", **LOOKS})
    _place_frames(file, volumes.grid, kind)
    return file


def sequence(**elements: Any) -> list[Any]:
    """A sequence of one item."""
    from pydicom import Dataset

    item: Any = Dataset()
    item.update(elements)
    return [item]


def save_with_pixels(file: Any, path: Path, volume: Any, coding: Coding) -> None:
    with _stored(volume, coding, path.parent) as pixels:
        file.add_new("PixelData", "OW", pixels)
        file.save_as(path, enforce_file_format=True)


def _uid(*words: str) -> str:
    import uuid

    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, ' '.join(words)).int}"


def _place_frames(file: Any, grid: Grid, kind: list[str]) -> None:
    from pydicom.valuerep import format_number_as_ds as decimal

    depth, height, width = map(decimal, grid.voxel_size)
    file.SharedFunctionalGroupsSequence = sequence(
        CTImageFrameTypeSequence=sequence(FrameType=kind, **LOOKS),
        PlaneOrientationSequence=sequence(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        PixelMeasuresSequence=sequence(PixelSpacing=[height, width], SliceThickness=depth, SpacingBetweenSlices=depth),
    )
    _, y, x = map(decimal, grid.origin)
    places = (sequence(ImagePositionPatient=[x, y, decimal(z)]) for z in grid.coordinates()[0].tolist())
    file.PerFrameFunctionalGroupsSequence = [sequence(PlanePositionSequence=place)[0] for place in places]


@contextmanager
def _stored(volume: Any, coding: Coding, folder: Path) -> Iterator[Any]:
    """As 16-bit integers, in a file of their own, which pydicom copies bit by bit."""
    clipped = 0
    with tempfile.TemporaryFile(dir=folder) as file:
        for plane in planes_of(volume):
            values = np.rint(plane.astype(np.float64) / coding.step)
            values = np.nan_to_num(values) if coding.name == "z_effective" else values  # which air does not have
            clipped += values.size - int(np.count_nonzero((values >= 0) & (values <= _HIGHEST)))
            file.write(np.clip(np.nan_to_num(values), 0, _HIGHEST).astype("<u2").tobytes())
        if clipped:
            warn(
                f"{clipped} of {volume.size} voxels are NaN or outside 0 to {_HIGHEST * coding.step:.4g}, the range of "
                f"the file's {coding.name}, and were clipped (NaN to 0). Check water, or write .h5"
            )
        file.seek(0)
        yield getattr(file, "file", file)  # Windows wraps it
