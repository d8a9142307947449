"""DICOS CT, the format of baggage screening: one multi-frame file of one quantity."""

from pathlib import Path

from ..model.volumes import DICOS_TYPES, Volumes
from ..support.errors import InputError
from .dicom import Coding, new_file, save_with_pixels, sequence
from .marks import incompleteness

CT_STORAGE = "1.2.840.10008.5.1.4.1.1.501.1"
_VERSION = "V03"
# Tags of DICOS that DICOM's dictionary lacks, or gives another meaning.
_META_VERSION, _IMAGE_ORIGIN, _COORDINATE_SYSTEM, _EFFECTIVE_ENERGY = 0x00020004, 0x00080118, 0x00082108, 0x43000902
_UNKNOWN = ("IssuerOfPatientID", "InstitutionName", "InstitutionAddress", "StationName")


def write_dicos(path: Path, volumes: Volumes, *, water: float | None = None, bag_id: str | None = None) -> None:
    if (name := volumes.first[0]) not in DICOS_TYPES:
        raise InputError(f"DICOS has no kind of volume for {name}. Write it as .nii, .tif or .zarr")
    coding, settings = Coding.of(volumes, water), volumes.settings
    # DICOS keeps the object of inspection in DICOM's patient tags, and the scan in its study tags.
    file = new_file(CT_STORAGE, volumes, bag_id, ["ORIGINAL", DICOS_TYPES[name], "VOLUME", "NONE"])
    file.file_meta.add_new(_META_VERSION, "CS", _VERSION)
    file.DICOSVersion, file.TypeOfPatientID, file.OOIType = _VERSION, "TEXT", "BAGGAGE"
    file.ScanType, file.AcquisitionStatus = "OPERATIONAL", "SUCCESSFUL"
    # Readers insist on the rest, which a result does not know. The time of writing stands in for the dates.
    file.update(dict.fromkeys(_UNKNOWN, "unknown"))
    file.DateOfLastCalibration, file.TimeOfLastCalibration = file.ContentDate, file.ContentTime
    file.AcquisitionDateTime, file.AcquisitionDuration = file.ContentDate + file.ContentTime, 1.0
    file.add_new(_EFFECTIVE_ENERGY, "FL", settings.get("energy_kev") or 0.0)
    file.add_new(_IMAGE_ORIGIN, "CS", "MACHINE")
    file.add_new(_COORDINATE_SYSTEM, "CS", "RHS")
    shared, slope, unit = file.SharedFunctionalGroupsSequence[0], coding.step, "US"
    shared.CTXRayDetailsSequence = sequence(KVP=settings.get("kvp") or 0, FilterType="NONE", FocalSpots=0)
    file.ImageComments = f"{name}, in steps of {coding.step!r}"
    if name == "attenuation":
        slope, unit = 1, "MHU"
        file.ImageComments = f"Modified Hounsfield units: air is 0 and water, {coding.step * 1000!r}/mm, is 1000"
    shared.PixelValueTransformationSequence = sequence(RescaleIntercept=0, RescaleSlope=slope, RescaleType=unit)
    if mark := incompleteness(volumes):
        file.AcquisitionStatus, file.ImageComments = "INCOMPLETE", f"{file.ImageComments}. {mark}"
    save_with_pixels(file, path, volumes.first[1], coding)
