"""Reading a number from a solver's output by a pattern."""

import dataclasses
import re
from pathlib import Path
from typing import Any, Self

STDOUT = "stdout.txt"
STDERR = "stderr.txt"

# Fortran writes D for double precision, leaves the letter out before three digits, and fills a
# field that is too narrow with stars. A number is never matched from its middle.
_NUMBER = (
    r"(?:(?<![\d.][EeDdQq])(?:[-+]|(?<![-+\d.]))"
    r"(?>(?:\d+\.?\d*|\.\d+)(?:[EeDdQq][-+]?\d+|[-+]\d{3}(?![\d.]))?)"
    r"|[-+]?(?i:nan|inf(?:inity)?)|\*{3,})"
)


@dataclasses.dataclass(frozen=True)
class Pattern:
    """A regular expression with one group, and the file in which to look for it."""

    file: str
    text: str

    @classmethod
    def parse(cls, given: Any) -> Self:
        """From a pattern for standard output, or a pair (file, pattern)."""
        file, text = given if isinstance(given, tuple) and len(given) == 2 else (STDOUT, given)
        if not isinstance(text, str) or not isinstance(file, str | Path):
            raise TypeError(
                "read must be a function of the work folder, a pattern, a pair (file, pattern), or "
                f"a dict of such patterns by response; got {given!r}."
            )
        pattern = cls(str(file), text)
        try:
            n_groups = pattern._compiled().groups
        except re.error as error:
            raise ValueError(f"read: {text!r} is not a regular expression: {error}.") from None
        if n_groups != 1:
            raise ValueError(
                f"read: {text!r} must mark the value once, by {{value}} or by a group in "
                f"parentheses; it has {n_groups} such marks."
            )
        return pattern

    def __call__(self, folder: Path) -> float:
        """The last match, which is that of the last step or iteration."""
        if not (path := folder / self.file).is_file():
            raise FileNotFoundError(f"it wrote no {self.file}")
        matches = self._compiled().findall(path.read_text("utf-8", errors="replace"))
        if not matches:
            raise ValueError(f"{self.file} has no match for {self.text!r}")
        try:
            return fortran_float(matches[-1])
        except ValueError:
            raise ValueError(f"{self.file} has {matches[-1]!r} where a number should be") from None

    def _compiled(self) -> re.Pattern[str]:
        text = self.text.replace("{value}", f"({_NUMBER})").replace("{number}", _NUMBER)
        return re.compile(text, re.MULTILINE)


def fortran_float(text: str) -> float:
    """Such as 1.0D+03 or 1.0-100, or any that Python reads."""
    return float(re.sub(r"(?<=[\d.])(?:[DdQq]|(?=[-+]\d))", "e", text.strip()))
