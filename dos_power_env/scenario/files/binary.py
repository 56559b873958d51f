"""What the readers of binary formats share: the size limit, and one error for a damaged file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dos_power_env._lib.checks import MAX_FILE_BYTES, InputError

BYTES_PER_NUMBER = 8


def require_small(what: object, unpacked_bytes: int) -> None:
    """Refuse content that would be too large in memory. Call this before unpacking it."""
    if unpacked_bytes > MAX_FILE_BYTES:
        raise InputError(f"{what} unpacks to more than the limit of {MAX_FILE_BYTES // 10**6} MB")


@contextmanager
def parsing(path: Path, advice: str = "") -> Iterator[None]:
    """Turn whatever a library's parser raises into an InputError that names the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # the parsers raise a dozen kinds on a damaged file
        cause = "it holds Python objects, which are never loaded" if "pickle" in str(error) else error
        raise InputError(f"{path} is not a readable {path.suffix} file: {cause}{advice}") from None
