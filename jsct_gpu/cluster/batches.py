"""Reconstructing many scans: naming and checking the outputs, then running what is left to do."""

import inspect
import logging
import os
import re
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from typing import Any, cast

from ..devices import discovery
from ..execution import Executor, Failure, open_executor, require_dask
from ..files.atomic import extension
from ..files.text import PathLike, as_path, printable
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..model.options import DECLARED, REPORTED, is_record
from ..preparation.loading import FILE_OPTIONS, input_files, load_scan
from ..readers import images
from ..readers.sources import files_behind
from ..support import checks
from ..support.errors import InputError
from .outcomes import BatchSummary, Outcome
from .worker import Bag, BagError, SharedSettings

_log = logging.getLogger("jsct_gpu")
Inputs = PathLike | Iterable[PathLike | Sequence[PathLike]]
_HDF5 = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")


def batch(
    inputs: Inputs,
    output: PathLike,
    *,
    grid: Grid | Callable[[Geometry], Grid | None] | None = None,
    format: str = "h5",
    overwrite: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    device: str = "auto",
    scan_options: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    output_options: Mapping[str, Any] | None = None,
    callback: Callable[[Outcome], object] | None = None,
    **options: Any,
) -> BatchSummary:
    """Reconstructs each scan of `inputs` into the folder `output`, under its own name with the extension `format`.

    A folder of HDF5 files stands for the scans in it. A tuple of scans at several energies is decomposed, and its
    maps are named after the first. In a tuple of folders, the files with the same name go together.

    Outputs that exist are skipped, unless `overwrite` is set. A bad scan or a dead worker raises nothing and costs
    no other bag: look at the summary's `failed`. A worker that fails where others succeed is retired. `callback` gets
    each bag's outcome as soon as it is known.

    `scheduler` is the address or .json file of a Dask scheduler, a cluster or a client. Without one, `workers`
    local processes are started: by default one for each GPU, or one on the CPU. They import the calling script,
    so call this under `if __name__ == "__main__":`.

    `grid` may be a function of each scan's geometry. `scan_options`, or a list of them for each energy, go to
    `load_scan`, `output_options` to `Result.save`, and all others to `reconstruct`.
    """
    start = time.monotonic()
    _check_settings(scheduler, workers, device, options)
    options = {"of_scans" if name == "scans" else name: value for name, value in options.items()}
    reading = list(map(_reading_options, scan_options if isinstance(scan_options, Sequence) else [scan_options or {}]))
    shared = SharedSettings(grid, reading, dict(output_options or {}), options, checks.flag("overwrite", overwrite))
    jobs = _jobs(inputs, as_path("output", output), format, shared)
    outcomes: dict[Path, Outcome] = {}

    def record(outcome: Outcome) -> None:
        outcomes[outcome.output] = outcome
        if callback is not None:
            callback(outcome)

    for job in jobs:
        if settled := _settle_here(job):
            record(settled)
    if left := [job for job in jobs if job.output not in outcomes]:
        with closing(_run(left, scheduler, device, workers and int(workers))) as finished:
            for outcome in finished:
                record(outcome)
    return BatchSummary([outcomes[job.output] for job in jobs], time.monotonic() - start)


def _run(jobs: list[Bag], scheduler: Any, device: str, workers: int | None) -> Generator[Outcome, None, None]:
    from ..execution.dask_workers import local_cluster

    with ExitStack() as stack:
        if scheduler is None:
            devices = _local_devices(device, workers)[: len(jobs)]
            jobs[0].shared.threads = max(discovery.cpu_threads() // len(devices), 1)
            executor = Executor([], stack.enter_context(local_cluster(devices)))
        else:
            executor = stack.enter_context(open_executor(device, scheduler))
        for job, value in stack.enter_context(closing(executor.as_completed(jobs))):
            if not isinstance(value, Failure):
                yield value
            elif isinstance(value.error, BagError):
                yield value.error.args[0]
            else:
                yield cast(Bag, job).outcome("failed", error=str(value.error).removeprefix(f"{job.name}: "))


def _local_devices(device: str, workers: int | None) -> list[str]:
    """A process for each GPU, or processes that share the CPU's threads."""
    if problem := device == "auto" and discovery.cuda_problem():
        _log.info("device auto: using the CPU, because CUDA is unusable: %s", problem)
    if problem or device == "cpu":
        return ["cpu"] * (workers or 1)
    gpus = discovery.gpu_names(device)
    if device not in ("auto", "cuda", discovery.ALL_GPUS):
        gpus = [checks.one_of("device", device, gpus)]
    if workers and workers > len(gpus):
        raise InputError(f"workers is {workers}; expected at most {len(gpus)}, since each takes a GPU of its own")
    return gpus[:workers]


def find_scans(inputs: Inputs) -> list[tuple[Path, ...]]:
    """Each bag once, with its scan at each energy."""
    bags: list[tuple[Path, ...]] = []
    for given in inputs if isinstance(inputs, Iterable) and not isinstance(inputs, str | bytes) else [inputs]:
        paths: Sequence[Any] = given if isinstance(given, list | tuple) and given else [given]
        found = [_scans_at(Path(os.path.abspath(as_path("an input", path)))) for path in paths]
        names = [{path.name for path in scans} for scans in found]
        if max(map(len, found)) > 1 and (alone := sorted(set.union(*names) - set.intersection(*names))):
            folders = " and ".join(map(printable, paths))
            raise InputError(f"{printable(alone[0])} is not in each of {folders}; expected the same names in all")
        bags += zip(*found, strict=True)
    return list(dict.fromkeys(bags))


def _scans_at(path: Path) -> list[Path]:
    """A folder of images is one scan; a folder of HDF5 files stands for those."""
    names = sorted(name for name in path.glob("*") if not name.name.startswith("."))
    files = [name for name in names if extension(name) in _HDF5]
    return files if len(files) > sum(extension(name) in images.EXTENSIONS for name in names) else [path]


def _check_settings(scheduler: Any, workers: int | None, device: str, options: dict[str, Any]) -> None:
    require_dask()
    if workers is not None and checks.whole("workers", workers) and scheduler is not None:
        raise InputError("workers is given with a scheduler, whose cluster has its own. Leave one of the two out")
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]+|:all)?", device):
        raise InputError(f"device is {device!r}; expected auto, cpu, cuda, cuda:N or cuda:all")
    # All bags would share one checkpoint file. A batch resumes by skipping what is finished.
    allowed = DECLARED.keys() - {"checkpoint", "checkpoint_every"}
    for name in options.keys() - {*REPORTED, "scans"} if is_record(options) else options:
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


def _jobs(inputs: Inputs, folder: Path, format: str, shared: SharedSettings) -> list[Bag]:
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

    jobs: dict[str, Bag] = {}
    for scans in sources:
        if len(shared.scan_options) not in (1, len(scans)):
            raise InputError(f"scan options are given for {len(shared.scan_options)} scans, and a bag has {len(scans)}")
        source = scans[0]
        stem = source.name if source.is_dir() else source.name[: len(source.name) - len(extension(source))]
        job = Bag(scans, folder / (stem + ending), shared)
        # Some file systems ignore case.
        if (other := jobs.setdefault(stem.casefold(), job)) is not job:
            raise InputError(
                f"{printable(other.name)} and {printable(source)} would both be written to {printable(job.output)}. "
                "Rename one, or run them in two batches with different output folders"
            )
    job.check_output(folder / f"any{ending}", overwrite=True, inputs=[*filter(Path.is_dir, chain(*sources))])
    _protect_inputs(list(jobs.values()))
    return list(jobs.values())


def _protect_inputs(jobs: list[Bag]) -> None:
    """One bag's output must not be any bag's input, nor a file that one links to."""
    inputs = [path for job in jobs for path in job.inputs]
    if any(os.path.exists(job.output) for job in jobs):  # only then is it worth opening every scan
        inputs += [*files_behind(inputs), *chain(*(input_files(*reading) for reading in jobs[0].readings))]
    protected = set(map(os.path.realpath, inputs))
    for job in jobs:
        if os.path.realpath(job.output) in protected:
            raise InputError(f"the output {printable(job.output)} is an input. Choose another output folder")


def _settle_here(job: Bag) -> Outcome | None:
    """The outcome of a job that needs no worker."""
    # Outputs appear whole or not at all, so one that exists is finished.
    if not job.shared.overwrite and os.path.isfile(job.output) and os.path.getsize(job.output):
        return job.outcome("skipped")
    try:
        job.check_output(job.output, overwrite=job.shared.overwrite, inputs=job.inputs)
    except InputError as error:
        return job.outcome("failed", error=str(error))
    return None
