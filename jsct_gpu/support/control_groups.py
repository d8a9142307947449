"""The limits on memory that containers, Slurm and systemd set through Linux's control groups."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

# For versions 2 and 1: the folder, the limit's file, and the statistics of memory that cannot be reclaimed.
_UNIFIED = "", "memory.max", ("anon", "shmem")
_LEGACY = "memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")


def room_in_control_groups(own_bytes: int, root: Path = Path("/")) -> Iterator[int]:
    """What is left in this process's group and in each above it, of which the process itself takes `own_bytes`."""
    groups = {_UNIFIED: "/", _LEGACY: "/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups[_LEGACY if controllers else _UNIFIED] = path
    for (mount, limit_name, held), path in groups.items():
        group = PurePosixPath(path.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / part for part in (group, *group.parents)):
            with suppress(OSError, ValueError):  # it has no limit, or is hidden from a container
                yield int((folder / limit_name).read_text()) - max(_statistic(folder, held), own_bytes)


def _statistic(folder: Path, names: tuple[str, ...]) -> int:
    with suppress(OSError, ValueError):
        lines = (line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return sum(int(value) for name, value in lines if name in names)
    return 0
