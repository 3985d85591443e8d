import pytest
import torch
from support import tensor

from torchassim._runtime import memory


@pytest.mark.parametrize(
    ("membership", "files", "limits"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "2000\n", "memory.max": "900"}, [2000, 900]),
        ("0::/", {"memory.max": "700"}, [700]),
        ("5:cpu:/a\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": "500", "a/memory.max": "1"}, [500]),
        ("0::/job", {}, []),
    ],
)
def test_container_limits_are_found_in_both_versions_and_in_parents(membership, files, limits, tmp_path):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.container_limits(tmp_path / "cgroup", tmp_path)) == limits


def test_the_need_is_in_bytes_of_the_dtype_against_the_tightest_limit(monkeypatch):
    monkeypatch.setattr(memory, "container_limits", lambda *paths: [10**15, 10**9])
    memory.require_memory("It", 2e8, tensor(0).float(), "")
    memory.require_memory("It", 1e20, torch.empty((), device="meta"), "")
    with pytest.raises(MemoryError, match=r"It needs about 1\.6 GB, but the cpu device has 1\.0 GB\. Do less"):
        memory.require_memory("It", 2e8, tensor(0), "Do less")
