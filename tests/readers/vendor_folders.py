"""A phantom with no symmetry, scanned and written as each vendor does it. The geometry is built here, by hand."""

import zlib

import numpy as np
import tifffile

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Ellipsoid, line_integrals

ROWS, COLUMNS, VIEWS, PITCH, SOD, SDD, WHITE = 12, 48, 60, 2.0, 60.0, 150.0, 50000
SHAPES = [
    Ellipsoid((0, 1, -1), (30, 22, 27), 0.02),
    Box((1, -4, 6), (5, 5, 7), 0.08),
    Ellipsoid((-1, 5, -6), (5, 6, 5), 0.1),
]


def geometry(start, sense, offset, mirrored=False):
    """The first row is on top. The axis lies `offset` stored columns past the middle; `sense` 1 turns anticlockwise."""
    upright = jsct.Geometry.circular(
        angles_deg=start + sense * np.arange(VIEWS + 1) * 360 / VIEWS,
        source_to_axis=SOD,
        source_to_detector=SDD,
        detector_shape=(ROWS, COLUMNS),
        pixel_size=PITCH,
        detector_offset=(0, offset if mirrored else -offset),
    )
    return jsct.Geometry.from_vectors(
        upright.vectors * np.repeat([1, 1, -1 if mirrored else 1, -1], 3), (ROWS, COLUMNS)
    )


def write_images(folder, name, scanner, first, count, beam=WHITE):
    folder.mkdir(exist_ok=True)
    counts = np.random.default_rng(0).poisson(np.reshape(beam, (-1, 1, 1)) * np.exp(-line_integrals(SHAPES, scanner)))
    for index in range(count):
        tifffile.imwrite(folder / name.format(first + index), counts[index].astype(np.uint16))


def nikon(folder, stated=2.0, sense=1):
    write_images(folder, "my scan_{:04}.tif", geometry(30 - 180, sense, 2.0, mirrored=True), 1, VIEWS)
    keys = {
        "Name": "my scan",
        "SrcToObject": SOD,
        "SrcToDetector": SDD,
        "DetectorPixelsX": COLUMNS,
        "DetectorPixelsY": ROWS,
    }
    keys |= {"DetectorPixelSizeX": PITCH, "DetectorPixelSizeY": PITCH, "Projections": VIEWS, "InitialAngle": 30}
    keys |= {"AngularStep": 6, "WhiteLevel": WHITE, "ObjectOffsetX": stated * PITCH * SOD / SDD, "Units": "mm"}
    (folder / "my scan.ang").write_text("Proj\tAngle\n" + "".join(f"{n + 1}:\t{-6.0 * n}\n" for n in range(VIEWS + 1)))
    (path := folder / "my scan.xtekct").write_text("[XTekCT]\r\n" + "".join(f"{k}={v}\r\n" for k, v in keys.items()))
    return path


def waygate(folder, stated=2.0, sense=1):
    beam = np.linspace(0.9, 1, VIEWS + 1) * WHITE
    write_images(folder, "part_7{:05}.tif", geometry(0, sense, 2.0), 1, VIEWS + 1, beam)
    tifffile.imwrite(folder / "part_7_bright_90kV.tif", np.ones((ROWS + 2, COLUMNS + 2), np.uint16))
    rows = "".join(f"{n + 1}\t{6 * n}\t{level:.1f}\t2023-05-30 09:58:20\n" for n, level in enumerate(beam))
    (folder / "part_7.pcp").write_text(f"datos|x 2\nImgNr\tRotPos\tMeanGV\tTime\n{rows}")
    (path := folder / "part_7.pca").write_text(
        f"[General]\nSystemName=µCT\n[Geometry]\nFDD={SDD}\nFOD={SOD}\nVoxelSizeX={PITCH * SOD / SDD}\n"
        f"CalibValue={stated}\ncx={COLUMNS / 2 - 0.5}\ncy={ROWS / 2 - 0.5}\n[CT]\nType=0\nNumberImages={VIEWS}\n"
        f"RotationSector=360\n[CalibValue]\nNumberImages=18\n[Image]\nDimX={COLUMNS}\nDimY={ROWS}\nFreeRay={WHITE}\n",
        encoding="latin-1",
    )
    return path


def bruker(folder, stated=2.0, sense=1):
    write_images(folder, "bone_2k_{:08}.tif", geometry(0, -sense, 2.0), 0, VIEWS + 1)
    tifffile.imwrite(folder / "bone_2k_arc.tif", np.ones((3, 3), np.uint16))
    (path := folder / "bone_2k_.log").write_text(
        f"[System]\nScanner=SkyScan1272\n[Acquisition]\nFilename Prefix=bone_2k_\nNumber Of Files= {VIEWS + 1}\n"
        f"Number of Rows= {ROWS}\nNumber of Columns= {COLUMNS}\nImage Pixel Size (um)={1000 * PITCH * SOD / SDD}\n"
        f"Object to Source (mm)={SOD}\nCamera to Source (mm)={SDD}\nOptical Axis (line)={ROWS // 2}\n"
        f"Rotation Step (deg)=6.000\nRotation Direction=CC\nReference Intensity={WHITE}\n"
        f"[Reconstruction]\nPostalignment={stated}\n"
    )
    return path


def rtk(folder, compressed=False):
    folder.mkdir(exist_ok=True)
    values = line_integrals(SHAPES, geometry(0, 1, 2.0))[:VIEWS, ::-1].astype("<f4").tobytes()
    header = (
        f"ObjectType = Image\nNDims = 3\nCompressedData = {compressed}\nElementSpacing = {PITCH} {PITCH} 1\n"
        f"Offset = {(1 - COLUMNS) / 2 * PITCH} {(1 - ROWS) / 2 * PITCH} 0\nDimSize = {COLUMNS} {ROWS} {VIEWS}\n"
        "ElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
    )
    (folder / "projections.mha").write_bytes(header.encode() + (zlib.compress(values) if compressed else values))
    views = "".join(f"<Projection>\n<GantryAngle>{6 * n}</GantryAngle>\n</Projection>\n" for n in range(VIEWS))
    (path := folder / "geometry.xml").write_text(
        '<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">\n'
        f"<SourceToIsocenterDistance>{SOD}</SourceToIsocenterDistance>\n"
        f"<SourceToDetectorDistance>{SDD}</SourceToDetectorDistance>\n"
        f"<ProjectionOffsetX>{-2 * PITCH}</ProjectionOffsetX>\n{views}</RTKThreeDCircularGeometry>\n"
    )
    return path
