"""Bounded reads, one error for any damaged file, text in any common encoding, and atomic writes."""

import codecs
import csv
import io
import json
import math
import os
import re
import tomllib
import uuid
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dos_power_env._lib.checks import MAX_FILE_BYTES, InputError

BYTES_PER_NUMBER = 8

# Each byte-order mark names its encoding. UTF-32 comes first, since one of its marks starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The file's content, unless it is too large. A pipe has no size, so the read is bounded too."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_FILE_BYTES
            data = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if too_large or len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
    return data


def require_small(what: object, unpacked_bytes: int) -> None:
    """Refuse content that would be too large in memory. Call this before the content is unpacked."""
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
    except Exception as error:  # The parsers raise a dozen kinds of error on a damaged file.
        cause = "it holds Python objects, which are never loaded" if "pickle" in str(error) else error
        raise InputError(f"{path} is not a readable {path.suffix} file: {cause}{advice}") from None


def read_text(path: Path) -> str:
    """The file's text, with Unix line ends and no byte-order mark."""
    data = read_bytes(path)
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # The file is in a legacy code page. All of those agree on digits, so only labels could be misread.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(
            f"{path} is not a text file. A workbook or a MATLAB file needs its ending, .xlsx or .mat"
        )
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if b"\0" in data[:2]:  # In UTF-16 with no mark, one of the first character's two bytes is zero.
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def read_document(path: Path) -> dict[str, Any]:
    """The table of fields in a TOML file or, with any other ending, a JSON file."""
    text = read_text(path)
    toml = path.suffix.lower() == ".toml"
    try:
        document = tomllib.loads(text) if toml else json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {'TOML' if toml else 'JSON'}: {error}") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold a table of named fields, got a {type(document).__name__}")
    if not document:
        raise InputError(f"{path} is empty")
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ValueError(f"{name!r} is given {count} times")
    return dict(pairs)


def check_version(found: Any, known: int, what: object) -> None:
    """Refuse a stored file whose format version is not one of 1 to `known`."""
    if found not in range(1, known + 1) or isinstance(found, bool):
        raise InputError(
            f"{what} has format version {found!r}, and this release reads up to version {known}. "
            "If a newer release wrote it, upgrade dos-power-env"
        )


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace the file in one move, so that a crash leaves the old content or the new, never a part."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def require_free(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse, before any long work, a folder that cannot be written or already holds one of these files."""
    # Path.exists can raise, as on a very long name.
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))  # noqa: PTH110
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not a writable folder")
    for name in names:
        if not overwrite and os.path.exists(folder / name):  # noqa: PTH110
            raise InputError(
                f"{folder / name} exists. Choose another folder, or overwrite it with --overwrite"
            )


def rows_on_one_line(text: str) -> str:
    """Put each list of numbers in indented JSON or TOML on one line, so that a matrix has a line per row."""

    def joined(found: re.Match[str]) -> str:
        return "[" + " ".join(found["numbers"].split()).rstrip(",") + "]"

    return re.sub(r"\[\n(?P<numbers>[-+\d.e,\s]+)\]", joined, text)


def json_text(document: dict[str, Any]) -> str:
    return rows_on_one_line(json.dumps(document, indent=2, allow_nan=False)) + "\n"


def write_json(path: Path, document: dict[str, Any]) -> None:
    write_atomically(path, json_text(document))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write one row per mapping. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    columns = dict.fromkeys(key for row in rows for key in row)
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: _not_a_formula(value) for key, value in row.items()})
    write_atomically(path, text.getvalue())


def _not_a_formula(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value


def finite_or_none(value: Any) -> Any:
    """Replace an infinite or NaN float by None, since JSON has neither. Other values pass unchanged."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
