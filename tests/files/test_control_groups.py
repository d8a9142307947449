import pytest

from jsct_gpu.support.control_groups import room_in_control_groups

JOB, STEP = "system.slice/slurmstepd.scope/job_7", "system.slice/slurmstepd.scope/job_7/step_0"


@pytest.mark.parametrize(
    ("membership", "files", "room"),
    [
        (f"0::/{STEP}", {f"{STEP}/memory.max": "max", f"{JOB}/memory.max": "1000", "memory.max": "5000"}, [900, 4900]),
        (f"0::/{STEP}", {f"{JOB}/memory.max": "1000", f"{JOB}/memory.stat": "anon 600\nfile 300\nshmem 50\n"}, [350]),
        ("5:cpu,cpuacct:/a\n4:memory:/slurm/job_7\n0::/", {"memory/slurm/job_7/memory.limit_in_bytes": "800"}, [700]),
        ("4:memory:/docker/1f2e", {"memory/memory.limit_in_bytes": "800\n"}, [700]),
        ("0::/user.slice", {"other.slice/memory.max": "200"}, []),
    ],
    ids=["a job above its step", "other tasks of the job", "version 1", "a container", "no limit"],
)
def test_every_limit_above_the_process_counts(tmp_path, membership, files, room):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": membership}
    for name, text in named.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(room_in_control_groups(100, tmp_path)) == room
