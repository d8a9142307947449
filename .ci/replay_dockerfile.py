"""Replays the Dockerfile without a Docker engine, and reconstructs a scan through its entry point.

Each stage runs in an empty folder that stands for its file system, with a local Python in place of the base image's.
It sees only the files that the Dockerfile copies. Arguments, if any, are a command that provides a GPU.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
IMAGE_PATHS = re.compile(r"(?<![\w./])/(?=(opt|src|cache|data)\b)")
INDEX_SETTINGS = re.compile(r"PIP_.*|SSL_CERT_.*|.*_CA_BUNDLE|(https?|no)_proxy", re.IGNORECASE)
STRANGER = 54321  # a --user that has no account


def instructions():
    lines = (line for line in (PROJECT / "Dockerfile").read_text().splitlines() if not line.lstrip().startswith("#"))
    for line in "\n".join(lines).replace("\\\n", " ").splitlines():
        if line.strip():
            yield line.split(maxsplit=1)


def succeeds(command, **options):
    try:
        return subprocess.run(command, capture_output=True, **options).returncode == 0
    except OSError:
        return False


def base_python():
    """The system's Python of the image's version if there is one, since every user may run that."""
    version = re.search(r"FROM python:(3\.\d+)", (PROJECT / "Dockerfile").read_text())[1]
    system = f"/usr/bin/python{version}"
    return system if succeeds([system, "-c", "import ensurepip"]) else os.path.realpath(sys.executable)


class Image:
    def __init__(self, scratch):
        self.scratch, self.root = scratch, scratch / "root"
        self.stage, self.user, self.entry_point = None, "root", []
        (scratch / "bin").mkdir()
        (scratch / "bin" / "python").symlink_to(base_python())

    def build(self):
        steps = {"FROM": self.start_stage, "COPY": self.copy, "RUN": self.run, "ENV": self.set, "WORKDIR": self.enter}
        for word, text in instructions():
            print(word, " ".join(text.split()), flush=True)
            text = IMAGE_PATHS.sub(f"{self.root}/", text)
            if word == "USER":
                self.user = text
            elif word == "ENTRYPOINT":
                self.entry_point = json.loads(text)
            elif word not in ("LABEL", "CMD"):
                steps[word](text)

    def start_stage(self, text):
        # Every stage runs at the same path, because a virtual environment cannot move.
        if self.stage:
            self.root.rename(self.scratch / f"stage-{self.stage}")
        self.root.mkdir()
        self.stage, self.folder = text.split()[-1], self.root
        self.environment = {"PATH": f"{self.scratch}/bin:/usr/bin:/bin"}

    def enter(self, text):
        self.folder /= text
        self.folder.mkdir(parents=True, exist_ok=True)

    def set(self, text):
        for name, _, value in (pair.partition("=") for pair in shlex.split(text)):
            self.environment[name] = re.sub(r"\$(\w+)", lambda found: self.environment[found[1]], value)

    def copy(self, text):
        *sources, target = shlex.split(text)
        destination = self.folder / target
        if stage := re.fullmatch(r"--from=(\w+)", sources[0]):
            destination.parent.mkdir(parents=True, exist_ok=True)
            (self.scratch / f"stage-{stage[1]}" / Path(sources[1]).relative_to(self.root)).rename(destination)
            return
        for source in sources:
            if f"!{source}" not in (PROJECT / ".dockerignore").read_text().split():
                sys.exit(f"the Dockerfile copies {source}, which .dockerignore leaves out")
            if (PROJECT / source).is_dir():
                shutil.copytree(PROJECT / source, destination, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(PROJECT / source, destination)

    def run(self, text):
        index = {name: value for name, value in os.environ.items() if INDEX_SETTINGS.fullmatch(name)}
        environment = self.environment | index | {"PIP_QUIET": "1"}
        subprocess.run(["sh", "-c", text], cwd=self.folder, env=environment, check=True)

    def start(self, arguments, *, user=None, runner=(), **environment):
        """Like `docker run`. Returns what was printed."""
        print("docker run", arguments, flush=True)
        done = subprocess.run(
            [*runner, *self.entry_point, *arguments.split()],
            cwd=self.folder,
            env=self.environment | environment,
            user=user,
            group=user,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        print(done.stdout, end="", flush=True)
        done.check_returncode()
        return done.stdout


def stranger():
    """Another user, if this one may become one and that one may run this Python."""
    if succeeds([base_python(), "-c", ""], user=STRANGER, group=STRANGER):
        return STRANGER
    print("cannot run Python as another user here; the entry point runs as this one")
    return None


def main(gpu_runner):
    with tempfile.TemporaryDirectory(prefix="jsct-image-") as scratch:
        os.chmod(scratch, 0o755)
        image = Image(Path(scratch))
        image.build()
        assert image.user.partition(":")[0] not in ("root", "0"), "the image runs as root"

        without_gpu = {"user": stranger(), "CUDA_VISIBLE_DEVICES": "-1"}
        image.start("simulate --preset tiny -o scan.h5", **without_gpu)
        assert "using the CPU" in image.start("reconstruct scan.h5 -o cpu.png --passes 2", **without_gpu)
        assert any((image.root / "cache" / "numba").rglob("*.nbi")), "no compiled kernel was kept"
        assert "1 done" in image.start("batch scan.h5 -o volumes --passes 2", **without_gpu)
        if gpu_runner:
            arguments = "reconstruct scan.h5 -o gpu.h5 --passes 1 --voxel-size 32 --quiet"
            shown = image.start(arguments, runner=gpu_runner, XDG_CACHE_HOME=str(Path.home() / ".cache"))
            assert "on cuda:0" in shown


if __name__ == "__main__":
    main(sys.argv[1:])
