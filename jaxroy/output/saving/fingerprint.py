"""What stands for the rows in a saved fit: a fingerprint that knows them again, and a seal that only they open."""

import contextlib
import hashlib
import hmac
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, listing

_TAG = 32  # bytes


class Fingerprint(NamedTuple):
    """It is the same for the same values in any order of rows, and from any kind of file. It reveals none of them."""

    rows: int
    digest: str
    columns: dict[str, str]  # a few digits for each, only to say which differs

    def difference(self, other: "Fingerprint") -> str:
        if self.rows != other.rows:
            return f"the model would use {other.rows:,} of them, and the fit used {self.rows:,}"
        if changed := [
            name for name in self.columns | other.columns if self.columns.get(name) != other.columns.get(name)
        ]:
            return f"the values of {listing(changed)} differ"
        return "" if self.digest == other.digest else "their values differ"


def identify(table: pd.DataFrame) -> tuple[Fingerprint, bytes]:
    """The rows' fingerprint, and their key, which cannot be worked out from it."""
    mixed, columns = np.zeros(len(table), np.uint64), {}
    for name in sorted(table.columns, key=str):
        words = _words(table[name])
        columns[str(name)] = f"{int(_scrambled(words).sum()) % 256:02x}"
        mixed = _scrambled(mixed ^ words)
    key = hashlib.sha256(np.sort(mixed).astype("<u8").tobytes()).digest()
    return Fingerprint(len(table), hashlib.sha256(key).hexdigest(), columns), key


def seal(content: bytes, key: bytes) -> bytes:
    """The content's HMAC, then the content under a SHAKE-256 stream of the key and that HMAC."""
    tag = hmac.digest(key, content, "sha256")
    return tag + _masked(content, key + tag)


def unseal(sealed: bytes, key: bytes) -> bytes:
    content = _masked(sealed[_TAG:], key + sealed[:_TAG])
    if hmac.digest(key, content, "sha256") != sealed[:_TAG]:
        raise InputError("The saved fit is damaged, in its draws for single units.")
    return content


def _masked(content: bytes, secret: bytes) -> bytes:
    stream = hashlib.shake_256(secret).digest(len(content))
    return (np.frombuffer(content, np.uint8) ^ np.frombuffer(stream, np.uint8)).tobytes()


def _words(column: pd.Series) -> np.ndarray:
    """64 bits for each cell. Fractions count to single precision, which a text file or Stata's float preserves."""
    if column.dtype.kind not in "biuf":
        codes, values = pd.factorize(column.to_numpy() if column.dtype == object else column)
        labels = np.asarray(values.astype(str) if values.dtype.kind in "Mm" else values, dtype=object)
        return np.append(_label_words(labels), _words(pd.Series([np.nan])))[codes]
    numbers = column.to_numpy(float, na_value=np.nan)
    with np.errstate(invalid="ignore", over="ignore"):
        numbers = np.where(np.floor(numbers) == numbers, numbers, numbers.astype(np.float32)) + 0.0
    return np.where(np.isnan(numbers), np.uint64(1), numbers.view(np.uint64))


def _label_words(labels: np.ndarray) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError, OverflowError):  # codes that one file has as text
        return _words(pd.Series(labels.astype(float)))
    digests = (
        hashlib.blake2b(str(label).encode(errors="backslashreplace"), digest_size=8).digest() for label in labels
    )
    return np.frombuffer(b"".join(digests), "<u8")


def _scrambled(words: np.ndarray) -> np.ndarray:
    """SplitMix64. pandas has such a hash too, but does not promise to keep it."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
