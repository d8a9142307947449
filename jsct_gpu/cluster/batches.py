"""Reconstructing many scans: naming and checking the outputs, then running what is left to do."""

import inspect
import os
import re
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..files.atomic import extension
from ..files.text import PathLike, as_path, printable
from ..io import check_result_output, load_scan
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..model.options import DECLARED
from ..preparation.loading import FILE_OPTIONS, input_files
from ..readers import images
from ..readers.sources import files_behind
from ..support import checks
from ..support.errors import InputError, JsctError
from .outcomes import BatchSummary, Outcome
from .worker import Bag, SharedSettings

_HDF5 = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")


def batch(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    grid: Grid | Callable[[Geometry], Grid | None] | None = None,
    format: str = "h5",
    overwrite: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    device: str = "auto",
    scan_options: Mapping[str, Any] | None = None,
    output_options: Mapping[str, Any] | None = None,
    callback: Callable[[Outcome], object] | None = None,
    **options: Any,
) -> BatchSummary:
    """Reconstructs each scan of `inputs` into the folder `output`, under its own name with the extension `format`.

    A folder of HDF5 files stands for the scans in it.

    Outputs that exist are skipped, unless `overwrite` is set. A bad scan or a dead worker raises nothing and costs
    no other bag: look at the summary's `failed`. A worker that fails where others succeed is retired. `callback` gets
    each bag's outcome as soon as it is known.

    `scheduler` is the address or .json file of a Dask scheduler, a cluster or a client. Without one, `workers`
    local processes are started: by default one for each GPU, or one on the CPU. They import the calling script,
    so call this under `if __name__ == "__main__":`.

    `grid` may be a function of each scan's geometry. `scan_options` go to `load_scan`, `output_options` to
    `Result.save`, and all others to `reconstruct`.
    """
    start = time.monotonic()
    _check_settings(scheduler, workers, device, options)
    reading = _reading_options(scan_options or {})
    shared = SharedSettings(grid, reading, dict(output_options or {}), options, checks.flag("overwrite", overwrite))
    jobs = _jobs(inputs, as_path("output", output), format, shared)
    outcomes: dict[Path, Outcome] = {}

    def record(outcome: Outcome) -> None:
        outcomes[outcome.output] = outcome
        if callback is not None:
            callback(outcome)

    for job in jobs:
        if settled := _settle_here(job, shared):
            record(settled)
    if left := [job for job in jobs if job.output not in outcomes]:
        from .connection import joined_cluster, local_cluster

        if scheduler is None:
            cluster = local_cluster(shared, device, workers and int(workers), len(left))
        else:
            cluster = joined_cluster(shared, device, scheduler)
        with cluster as dispatcher:
            for outcome in dispatcher.run(left):
                record(outcome)
    return BatchSummary([outcomes[job.output] for job in jobs], time.monotonic() - start)


def find_scans(inputs: PathLike | Iterable[PathLike]) -> list[Path]:
    """Each scan once. A folder of images is one scan; a folder of HDF5 files stands for those."""
    paths = inputs if isinstance(inputs, Iterable) and not isinstance(inputs, str | bytes) else [inputs]
    scans: list[Path] = []
    for path in (Path(os.path.abspath(as_path("an input", path))) for path in paths):
        names = sorted(name for name in path.glob("*") if not name.name.startswith("."))
        files = [name for name in names if extension(name) in _HDF5]
        scans += files if len(files) > sum(extension(name) in images.EXTENSIONS for name in names) else [path]
    return list(dict.fromkeys(scans))


def _check_settings(scheduler: Any, workers: int | None, device: str, options: dict[str, Any]) -> None:
    if find_spec("distributed") is None:
        raise JsctError("batches need Dask. Install it with pip install '.[cluster]' in the project's folder")
    if workers is not None and checks.whole("workers", workers) and scheduler is not None:
        raise InputError("workers is given with a scheduler, whose cluster has its own. Leave one of the two out")
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", device):
        raise InputError(f"device is {device!r}; expected auto, cpu, cuda or cuda:N")
    # All bags would share one checkpoint file. A batch resumes by skipping what is finished.
    allowed = DECLARED.keys() - {"checkpoint", "checkpoint_every"}
    for name in options:
        checks.one_of("the option", name, sorted(allowed))


def _reading_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Checked by name, and with absolute paths, since workers may run in another folder."""
    known, checked = list(inspect.signature(load_scan).parameters)[1:], dict(options)
    for name, value in options.items():
        checks.one_of("the scan option", name, known)
        names_files = name in FILE_OPTIONS and isinstance(value, str | os.PathLike)
        if names_files and any(map(os.path.exists, files_behind([value]))):
            checked[name] = os.path.abspath(value)
    return checked


def _jobs(inputs: PathLike | Iterable[PathLike], folder: Path, format: str, shared: SharedSettings) -> list[Bag]:
    sources = find_scans(inputs)
    if not sources:
        raise InputError("inputs is empty; expected at least one scan")
    if not isinstance(format, str) or not re.fullmatch(r"[\w.]+", format):
        raise InputError(f"format is {format!r}; expected an extension such as h5, tif, nii.gz or dcs")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the output folder {printable(folder)}: {error.strerror}") from None
    folder, ending = Path(os.path.abspath(folder)), "." + format.lstrip(".")
    image_folders = [source for source in sources if source.is_dir()]
    check_result_output(folder / f"any{ending}", overwrite=True, inputs=image_folders, **shared.output_options)

    jobs: dict[str, Bag] = {}
    for source in sources:
        stem = source.name if source.is_dir() else source.name[: len(source.name) - len(extension(source))]
        job = Bag(source, folder / (stem + ending))
        # Some file systems ignore case.
        if (other := jobs.setdefault(stem.casefold(), job)) is not job:
            raise InputError(
                f"{printable(other.input)} and {printable(source)} would both be written to {printable(job.output)}. "
                "Rename one, or run them in two batches with different output folders"
            )
    _protect_inputs(list(jobs.values()), shared)
    return list(jobs.values())


def _protect_inputs(jobs: list[Bag], shared: SharedSettings) -> None:
    """One bag's output must not be any bag's input, nor a file that one links to."""
    inputs = [job.input for job in jobs]
    if any(os.path.exists(job.output) for job in jobs):  # only then is it worth opening every scan
        inputs += [*files_behind(inputs), *input_files(inputs[0], shared.scan_options)]
    protected = set(map(os.path.realpath, inputs))
    for job in jobs:
        if os.path.realpath(job.output) in protected:
            raise InputError(f"the output {printable(job.output)} is an input. Choose another output folder")


def _settle_here(job: Bag, shared: SharedSettings) -> Outcome | None:
    """The outcome of a job that needs no worker."""
    # Outputs appear whole or not at all, so one that exists is finished.
    if not shared.overwrite and os.path.isfile(job.output) and os.path.getsize(job.output):
        return job.outcome("skipped")
    try:
        check_result_output(job.output, overwrite=shared.overwrite, inputs=[job.input], **shared.output_options)
    except InputError as error:
        return job.outcome("failed", error=str(error))
    return None
