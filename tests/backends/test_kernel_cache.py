import numba
import pytest

from cfgpu.backends import kernel_cache
from cfgpu.backends.cpu import kernel
from tests.damage import damaged_versions


def triple(value):
    return 3 * value


def is_loaded(value=5):
    """Use the kernel as a new process would, and return whether it came from the disk."""
    compiled = kernel(triple)
    assert compiled(value) == 3 * value
    return bool(compiled.stats.cache_hits)


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    """NUMBA_CACHE_DIR, with the user's own cache beside it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setattr(numba.config, "reload_config", lambda: None)
    monkeypatch.setattr(kernel_cache, "user_cache_path", lambda name: tmp_path / "home" / name)
    kernel_cache.cache_folder.cache_clear()
    yield tmp_path / "chosen"
    kernel_cache.cache_folder.cache_clear()


@pytest.mark.parametrize("place", ["chosen", "home"])
def test_kernels_are_kept_in_numba_cache_dir_or_else_in_the_users_cache(place, root, monkeypatch):
    if place == "home":
        monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert [is_loaded(), is_loaded()] == [False, True]
    assert [path.name for path in root.parent.iterdir()] == [place]


def test_without_a_folder_kernels_still_run_and_a_warning_names_the_fix(root, caplog):
    root.touch()  # a file in the folder's place cannot be written into, even by root
    assert [is_loaded(), is_loaded()] == [False, False]
    assert caplog.text.count("point NUMBA_CACHE_DIR at") == 1


def test_numbas_own_cache_would_run_the_code_for_other_types(root):
    """When this fails, see whether `cache=True` now does all that `kernel_cache` does."""
    plain = numba.njit(triple, cache=True)
    plain(5), plain(0.5)
    for_integers, for_floats = sorted(root.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert numba.njit(triple, cache=True)(0.5) != 1.5


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_kernel_is_compiled_and_stored_again(suffix, root):
    is_loaded()
    (path,) = root.rglob(f"*.{suffix}")
    for content in damaged_versions(path.read_bytes(), 4):
        path.write_bytes(content)
        assert [is_loaded(), is_loaded()] == [False, True]


def test_code_that_another_worker_stored_for_other_types_is_not_run(root):
    is_loaded(5), is_loaded(0.5)
    for_integers, for_floats = sorted(root.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert not is_loaded(0.5)


def test_a_full_disk_does_not_stop_a_kernel(monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(kernel_cache, "write_atomically", full)
    assert [is_loaded(), is_loaded()] == [False, False]
