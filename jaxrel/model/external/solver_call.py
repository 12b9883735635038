"""One call of a solver: write its deck in a new folder, run it there, and read what it gave."""

import dataclasses
import shutil
import tempfile
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.model.external import processes
from jaxrel.model.external.output import STDERR, STDOUT, Pattern
from jaxrel.model.external.template import Template

_LAST_CHARACTERS = 600

Reader = Callable[[Path], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class SolverCall:
    """The function of a `Program`. It is all that a worker needs.

    Attributes:
        templates, files: by their paths in the work folder.
    """

    executable: str
    arguments: tuple[Template, ...]
    templates: Mapping[str, Template]
    files: Mapping[str, Path]
    read: Reader | Mapping[str, Pattern]
    stdin: str | None
    env: Mapping[str, str]
    timeout: float | None
    folder: Path | None
    keep: bool

    @property
    def texts(self) -> list[Template]:
        """All that have placeholders."""
        return [*self.templates.values(), *self.arguments]

    def require_among(self, names: Collection[str] | None) -> None:
        """Raise for a placeholder that is none of the inputs' names."""
        if names is None:
            raise TypeError("A Program's templates name their inputs, so those must be a dict.")
        for text in self.texts:
            text.require_among(list(names))

    def takes(self, name: str) -> bool:
        """Whether the solver is told this input's value."""
        used = {each.name for text in self.texts for each in text.placeholders}
        return name in used or any(each.startswith(f"{name}.") for each in used)

    def __call__(self, x: Mapping[str, Any]) -> Any:
        folder = self.prepared(x)
        output = self.run(folder, x)
        if not (self.keep or _has_nan(output)):
            shutil.rmtree(folder, ignore_errors=True)
        return output

    def command_at(self, x: Mapping[str, Any]) -> list[str]:
        """The program and its arguments."""
        return [self.executable, *(argument.filled(x) for argument in self.arguments)]

    def prepared(self, x: Mapping[str, Any]) -> Path:
        """A new folder with the deck in it."""
        decks = {name: template.filled(x) for name, template in self.templates.items()}
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="jaxrel-call-", dir=self.folder))
        for name in (*self.files, *decks):
            if "/" in name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.files.items():
            (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
        for name, text in decks.items():
            (folder / name).write_bytes(text.encode("utf-8", "surrogateescape"))
        return folder

    def run(self, folder: Path, x: Mapping[str, Any]) -> Any:
        """What the reader gives. Any error names the folder, which stays."""
        try:
            status = processes.run_in(
                folder, self.command_at(x), stdin=self.stdin, env=self.env, timeout=self.timeout
            )
        except (KeyboardInterrupt, CancelledError):
            shutil.rmtree(folder, ignore_errors=True)
            raise
        except TimeoutError:
            words = f"did not end within timeout={self.timeout:g} seconds"
            raise TimeoutError(self._failure(folder, words)) from None
        except OSError as error:
            raise RuntimeError(self._failure(folder, f"could not be started: {error}")) from error
        if status:
            words = (
                f"ended with status {status}" if status > 0 else f"was ended by signal {-status}"
            )
            raise RuntimeError(self._failure(folder, words))
        try:
            if isinstance(self.read, Mapping):
                return {name: pattern(folder) for name, pattern in self.read.items()}
            return self.read(folder)
        except Exception as error:
            is_ours = isinstance(self.read, Mapping | Pattern)
            cause = str(error) if is_ours else f"the reader raised {error!r}"
            raise RuntimeError(self._failure(folder, f"ended, but {cause}")) from error

    def _failure(self, folder: Path, words: str) -> str:
        lines = [f"{Path(self.executable).name} {words}. Its deck and output are kept in {folder}"]
        for name in (STDOUT, STDERR):
            if ending := _ending_of(folder / name):
                lines.append(f"{name} ends with:\n{ending}")
        return "\n".join(lines)


def _ending_of(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _LAST_CHARACTERS, 0))
        return file.read().decode(errors="replace").strip()


def _has_nan(output: Any) -> bool:
    """Also if it is no number at all, which the caller will report."""
    try:
        values = list(output.values()) if isinstance(output, Mapping) else output
        return bool(np.isnan(np.asarray(values, np.float64)).any())
    except (TypeError, ValueError):
        return True
