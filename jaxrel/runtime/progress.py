"""The progress bar."""

import time
import warnings
from typing import Any, Self

from jaxrel import checks
from jaxrel.compiling.notice import QUIET_SECONDS, is_interactive


class ProgressBar:
    """A bar as the `progress` option asks: always, never, or (None) on long interactive runs."""

    def __init__(self, unit: str, progress: bool | None) -> None:
        self._unit = unit
        self._forced = None if progress is None else checks.flag("progress", progress)
        self._began: float | None = None
        self._tqdm: Any = None
        self._count = 0
        self.remark = ""  # shown by `add`

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._tqdm is not None:
            self._tqdm.close()

    def is_due(self, ending: bool = False) -> bool:
        """Whether to `show`. Time counts from the first asking, since compiling comes before it."""
        if self._forced is not None or self._tqdm is not None:
            return self._forced is not False
        self._began = self._began or time.monotonic()
        if ending or time.monotonic() - self._began < QUIET_SECONDS:
            return False
        return is_interactive()

    def show(self, finished: int, total: int | None, remark: str = "") -> None:
        if self._tqdm is None:
            with warnings.catch_warnings():
                # Without ipywidgets tqdm complains, and then draws a text bar, which is fine.
                warnings.filterwarnings("ignore", message="IProgress not found")
                from tqdm.auto import tqdm

            scaled = self._unit == "sample"
            self._tqdm = tqdm(unit=self._unit, initial=finished, total=total, unit_scale=scaled)
        self._tqdm.total = total
        self._tqdm.set_postfix_str(remark, refresh=False)
        self._tqdm.update(finished - self._tqdm.n)

    def add(self, amount: int) -> None:
        """Count toward a total that is not known."""
        self._count += amount
        if self.is_due():
            self.show(self._count, None, self.remark)
