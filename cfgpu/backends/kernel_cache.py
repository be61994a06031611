"""Numba's cache of compiled kernels, with a check on each file that it loads.

Plain `cache=True` is not enough. It stops at a truncated file, runs damaged machine code, and runs
the code for other argument types if two workers stored theirs at once, which gives wrong numbers.
Numba has no public hook for these, so we extend two private classes. The tests in
tests/backends/test_kernel_cache.py fail if those change, and once Numba no longer needs this.
"""

import hashlib
import io
import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from platformdirs import user_cache_path

from cfgpu.core.files import bytes_digest, write_atomically

_PACKAGE = Path(__file__).parents[1]
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_log = logging.getLogger(__name__)


def keep_on_disk(compiled: Any) -> None:
    """Give a Numba function a checked cache, unless no folder can be written."""
    if numba.config.DISABLE_JIT or (folder := cache_folder()) is None:
        return
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled._cache = _CheckedCache(compiled.py_func)
    finally:
        numba.config.CACHE_DIR = before


class _CheckedCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full disk or quota costs only the next run's time
            super().save_overload(signature, result)


class _CheckedFiles(IndexDataCacheFile):
    """Numba's index and code files, each followed by a checksum of its content."""

    def save(self, key: Any, code: Any) -> None:
        # Store the key too: two workers may pick the same file for different signatures or CPUs.
        super().save(key, (key, code))

    def load(self, key: Any) -> Any:
        stored_key, code = super().load(key) or (None, None)
        return code if stored_key == key else None

    def _load_index(self) -> Any:
        return super()._load_index() if _is_intact(Path(self._index_path)) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_intact(Path(self._data_path(name))) else None

    @contextmanager
    def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
        yield (buffer := io.BytesIO())
        content = buffer.getvalue()
        write_atomically(Path(path), content + hashlib.sha256(content).digest())


def _is_intact(path: Path) -> bool:
    try:
        stored = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(stored[:-_CHECKSUM_BYTES]).digest() == stored[-_CHECKSUM_BYTES:]


@cache
def cache_folder() -> Path | None:
    """A folder named by a hash of all kernel code, since Numba misses edits to called files."""
    sources = [*sorted(_PACKAGE.rglob("*_numba.py")), _PACKAGE / "backends/cpu.py"]
    digest = bytes_digest(path.read_bytes() for path in sources)
    root = Path(numba.config.CACHE_DIR or user_cache_path("cfgpu"))
    folder = root / f"kernels-{digest[:12]}"
    if not is_writable(folder):
        _log.warning(
            "%s cannot be written, so each run compiles the kernels; point NUMBA_CACHE_DIR at a "
            "folder of your own.",
            root,
        )
        return None
    return folder


def is_writable(folder: Path) -> bool:
    """Whether the folder takes files. It is made if it is missing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
