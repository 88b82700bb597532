"""Arrays that would give the fitted rows away, encrypted with a key that only those rows yield.

A membership probability or the mean of a small group is nearly as good as the rows. Whoever has
the rows already can open the seal, and so a saved chain goes on exactly as it would have.
"""

import hashlib
import io

import numpy as np

# Cells count as equal within this share of their column's s.d., since programs that read the
# same file may differ in the last digit.
_GRAIN = 2.0**-26
_NONCE_BYTES = 32


def key_of(values: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> bytes:
    """Hash the rows in their order, in the units of the fitted table's ``mean`` and spread."""
    digest, step = hashlib.sha256(), _GRAIN * np.sqrt(np.diag(covariance))
    for piece in np.array_split(values, 1 + values.size // 2**20):
        # These make one pattern of bits of each zero, and of each missing cell.
        digest.update(np.fmin(np.rint((piece - mean) / step) + 0.0, np.inf).astype("<f8").tobytes())
    return digest.digest()


def sealed(arrays: dict[str, np.ndarray], key: bytes) -> np.ndarray:
    """Return a keyed hash of the arrays, and then their bytes under a stream that it selects."""
    np.savez_compressed(file := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    nonce = _keyed_hash(key, file.getvalue())
    return np.frombuffer(nonce + _masked(file.getvalue(), key, nonce), np.uint8)


def unsealed(seal: np.ndarray, key: bytes) -> dict[str, np.ndarray] | None:
    """Undo ``sealed``, or return None if the key is another."""
    nonce = seal[:_NONCE_BYTES].tobytes()
    content = _masked(seal[_NONCE_BYTES:].tobytes(), key, nonce)
    return dict(np.load(io.BytesIO(content))) if _keyed_hash(key, content) == nonce else None


def _keyed_hash(key: bytes, content: bytes) -> bytes:
    return hashlib.blake2b(content, key=key, digest_size=_NONCE_BYTES).digest()


def _masked(content: bytes, key: bytes, nonce: bytes) -> bytes:
    stream = hashlib.shake_256(key + nonce).digest(len(content))
    return (np.frombuffer(content, np.uint8) ^ np.frombuffer(stream, np.uint8)).tobytes()
