"""How large a file may be, and the messages for one that is too large or damaged.

The limits keep a read within the memory of an ordinary workstation. They are checked against what a file's header
declares, before anything is unpacked.
"""

import contextlib
import math
from collections.abc import Iterator

MOST_TEXT_BYTES = 2**29
MOST_BINARY_BYTES = 2**32
MOST_ROWS = 50_000_000
MOST_COLUMNS = 16_384
_QUOTED_CHARACTERS = 120


class Refusal(ValueError):
    """An error that already names its cause."""


def check_size(size: int, most: int, remedy: str = "", *, unpacked: bool = False) -> None:
    if size > most:
        amount = f"{math.ceil(size / 2**20):,} MiB{', unpacked,' * unpacked}"
        raise Refusal(f"its {amount} are past the limit of {most // 2**20:,} MiB{remedy}")


def check_count(count: int, items: str, remedy: str = "") -> None:
    if count > MOST_ROWS:
        raise Refusal(f"its {count:,} {items} are past the limit of {MOST_ROWS:,}{remedy}")


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Around a library's parser, which may meet a damaged file with an exception of any type."""
    try:
        yield
    except (Refusal, ImportError, PermissionError, MemoryError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:_QUOTED_CHARACTERS] or type(error).__name__
        raise Refusal(f"it is truncated, damaged or not a {kind} file ({detail})") from None
