"""What all readers and writers share: limits, errors that name the file, and atomic output."""

import codecs
import errno
import math
import os
import re
import secrets
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import BinaryIO, TypeAlias

from pymor_spa.errors import InputError, MissingExtraError, SPAError

PathLike: TypeAlias = str | os.PathLike[str]

#: A file that declares a matrix with more rows or columns than this is taken to be damaged.
MAX_ROWS = 50_000_000
#: A file that declares a matrix with more stored entries than this is taken to be damaged.
MAX_ENTRIES = 1_000_000_000
#: That many entries take this many bytes in double precision.
MAX_BYTES = 8 * MAX_ENTRIES
#: The zeros among this many bytes reveal UTF-16 in a file without a byte order mark.
_ENCODING_PROBE_BYTES = 400


def check_size(name: str, shape: Sequence[int], entries: int | None = None) -> None:
    """Refuse a matrix before memory is set aside for it. `entries` is the number stored, by default all."""
    if entries is None:
        entries = math.prod(map(int, shape))
    max_length = MAX_ROWS if len(shape) > 1 else MAX_ENTRIES
    if entries > MAX_ENTRIES or max(shape, default=0) > max_length:
        raise InputError(
            f'{name} declares the shape {tuple(map(int, shape))} with {entries:,} entries, beyond the limit of '
            f'{MAX_ROWS:,} rows or columns and {MAX_ENTRIES:,} entries. The file is probably damaged.'
        )


def check_bytes(name: str, size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(
            f'{name} holds {size:,} bytes, beyond the limit of {limit:,}. Check that it is the right file.'
        )


def existing(path: PathLike) -> Path:
    """Return the path with ~ expanded, or raise if nothing is there."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f'{path} does not exist. Check the name and the working directory.')
    return path


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Name the file in every error. Other libraries' readers fail on damaged files in too many ways to list."""
    try:
        yield
    except InputError as error:
        separator = ',' if str(error).startswith('line ') else ':'
        raise type(error)(f'{path}{separator} {error}') from error.__cause__
    except (SPAError, PermissionError, FileNotFoundError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            raise MemoryError(f'There is not enough memory to read {path}.') from error
        raise InputError(
            f'{path}: cannot be read ({str(error).strip() or type(error).__name__}). '
            'It is truncated, damaged or in another format than its name says. Export it again.'
        ) from error


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = 'scikit-rf' if module.startswith('skrf') else module
        raise MissingExtraError(
            f'{purpose} needs {package}. Run: pip install {package}   (or install the extra "pymor-spa[{extra}]")'
        ) from error


def decode(data: bytes) -> str:
    """Return a text file's content with plain line ends. Numbers read the same in all single-byte code pages."""
    probe = data[:_ENCODING_PROBE_BYTES]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode('utf-32')
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode('utf-16')
    elif probe.count(0) > len(probe) / 4:
        is_little_endian = probe[1::2].count(0) > probe[::2].count(0)
        text = data.decode('utf-16-le' if is_little_endian else 'utf-16-be')
    else:
        try:
            text = data.decode('utf-8')
        except UnicodeDecodeError:
            text = data.decode('cp1252', errors='replace')
    return text.lstrip('\ufeff').rstrip('\x1a\0').replace('\r\n', '\n').replace('\r', '\n')


def ascii_bytes(text: str) -> bytes:
    """Return one byte for each character, with a blank for any kind of space."""
    if not text.isascii():
        text = re.sub(r'[^\S\n\t]', ' ', text)
    return text.encode('ascii', 'replace')


def output_path(path: PathLike, suffixes: Collection[str]) -> Path:
    """Return `path` if a file of one of these kinds can be written there."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f'{path} is a folder. Give a file name.')
    if path.suffix.lower() not in suffixes:
        raise InputError(f'Cannot write {path}: the name must end in {" or ".join(suffixes)}.')
    if not path.parent.is_dir():
        raise InputError(f'Cannot write {path}: the folder {path.parent} does not exist. Create it first.')
    probe = _temporary_beside(path)
    try:  # only trying tells; permission bits miss read-only file systems
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f'Cannot write {path}: {error.strerror}. Choose another folder.') from error
    return path


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces `path` only if the block completes."""
    temporary = _temporary_beside(path)
    try:
        with temporary.open('xb') as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        temporary.replace(path.resolve())
    finally:
        temporary.unlink(missing_ok=True)


def _temporary_beside(path: Path) -> Path:
    return path.resolve().with_name(f'.{secrets.token_hex(6)}.part')
