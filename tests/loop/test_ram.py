import resource
from pathlib import Path

import pytest

from ccdm_runner import InputError, Tracker
from ccdm_runner.loop import ram_limit

#: With two states, about 0.4 GB.
MEMBERS = 2_000_000


@pytest.mark.parametrize(("kind", "option"), [(resource.RLIMIT_AS, "-v"), (resource.RLIMIT_DATA, "-d")])
def test_a_ulimit_counts(linear, monkeypatch, kind, option):
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (10**8 if asked == kind else resource.RLIM_INFINITY,) * 2)
    with pytest.raises(InputError, match=f"ulimit {option}"):
        Tracker(linear.model, "enkf", MEMBERS)


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/", {"memory.max": 10**8}),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 10**8, "slurm/job/step/memory.max": "max"}),
        ("5:cpu:/other\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 10**8}),
    ],
)
def test_the_limit_of_a_container_or_a_job_counts(linear, monkeypatch, membership, limits):
    for name, content in {"cgroup": membership, **limits}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{content}\n")
    monkeypatch.setattr(ram_limit, "PROCESS", Path())
    monkeypatch.setattr(ram_limit, "CGROUPS", Path())
    with pytest.raises(InputError, match=r"container or job is limited to 0\.1 GB"):
        Tracker(linear.model, "enkf", MEMBERS)
