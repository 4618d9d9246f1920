"""Progress bars: drawn on a terminal, and only for work that turns out to be long."""

import sys
from collections.abc import Iterable

from tqdm import tqdm


def on_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def bar(label: str, items: Iterable | None = None, total: int | None = None) -> tqdm:
    return tqdm(items, desc=label, total=total, delay=1.0, leave=False, disable=not on_terminal())
