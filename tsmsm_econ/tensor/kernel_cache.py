"""A disk cache for numba in which every failure is a cache miss.

numba's own cache propagates errors of reading and writing, and has no checksum.
"""

import pickle
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


class _ChecksumSerialiser(CompileResultCacheImpl):
    """Adds a checksum to each entry, because corrupt machine code would crash the process."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        payload = dumps(super().reduce(result))
        return zlib.crc32(payload), payload

    def rebuild(self, context: Any, entry: tuple[int, bytes]) -> Any:
        checksum, payload = entry
        if zlib.crc32(payload) != checksum:
            raise ValueError("The cache entry does not match its checksum.")
        return super().rebuild(context, pickle.loads(payload))


class KernelCache(FunctionCache):
    """One function's cache, which deletes its index after any failure."""

    _impl_class = _ChecksumSerialiser

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function for `signature`, or None if it cannot be loaded."""
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a corrupt file can raise any exception.
            self._delete_index()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store the compiled function for `signature`, if the cache is writable."""
        try:
            super().save_overload(signature, result)
        except Exception:
            # numba writes the index first, so it could now refer to an outdated data file.
            self._delete_index()

    def _delete_index(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()
