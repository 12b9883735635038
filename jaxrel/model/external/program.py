"""A black box that runs a solver."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import shlex
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import numpy as np

from jaxrel import checks
from jaxrel.inputs.collection import Inputs, InputSpec
from jaxrel.model.black_box import BlackBox
from jaxrel.model.external.output import Pattern
from jaxrel.model.external.solver_call import SolverCall
from jaxrel.model.external.template import Template
from jaxrel.model.host_calls import HostCalls
from jaxrel.model.problem import Problem, checked_problem, inputs_of
from jaxrel.settings import float64

PathLike = str | os.PathLike[str]
Where = str | tuple[PathLike, str]


@dataclasses.dataclass(frozen=True, repr=False)
class DryRun:
    """The record of one trial call by `Program.dry_run`. Print it to see all of it.

    Attributes:
        command: The program and its arguments.
        decks: The text of each filled template, by its name.
        output: What was read from the solver's output.
        folder: The work folder, which is kept.
    """

    command: list[str]
    decks: dict[str, str]
    output: Any
    folder: Path

    def __repr__(self) -> str:
        decks = (f"--- {name} ---\n{text.rstrip()}" for name, text in self.decks.items())
        ending = f"--- ran {shlex.join(self.command)} in {self.folder}\nread {self.output}"
        return "\n".join([*decks, ending]).encode(errors="replace").decode()


class Program(BlackBox):
    """An external solver, such as a finite element program, as a black box.

    Each call makes a new folder, writes the solver's input there from your templates, runs the
    command, and reads numbers from its output.

    Args:
        command: The program and its arguments, as a list. No shell sees them.
        templates: The paths of text files with placeholders for the inputs, such as `{{E:.6e}}`. It
            may also be a dict of paths, or of the texts themselves, by the names that they get in
            the folder.
        read: How to read the output. Give a regular expression for standard output, a pair (file,
            expression), a dict of those with one for each response, or a function of the folder's
            `Path`. In an expression, `{value}` marks the number to read, and `{number}` one to pass
            over.
        files: Files and folders to copy unchanged, such as a mesh, as a list or a dict like
            `templates`.
        stdin: The name of a file in the folder, which the program gets as standard input.
        env: Environment variables to add.
        timeout: The seconds after which the program is ended, with all that it started.
        folder: Where to make the work folders. By default, among the temporary files.
        keep: Whether to keep the folders of calls that succeed. Those of failed calls always stay.
        responses: The names of the numbers that are read, if this is a problem's `model`. By
            default they are the keys of `read`, if that is a dict.
        executor: A `concurrent.futures.Executor` that makes calls in parallel. Threads are enough.
        journal: The path of an SQLite file that keeps every evaluation, as for `BlackBox`.
        version: A string or number that you change whenever the solver's values change. Changes to
            the command, templates, files and patterns are noticed without it.
        retries: How often a point is tried again after an error, a time-out or a NaN.
        on_error: What an error or time-out does once the retries are spent: "raise" ends the run,
            and "nan" makes the point's value NaN.

    Examples:
        >>> import sys, jaxrel as rel
        >>> solver = rel.Program(
        ...     [sys.executable, "deck.py"],
        ...     templates={"deck.py": "print('w =', {{P:.3f}} / 4)"},
        ...     read={"w": r"w = {value}"},
        ... )
        >>> solver({"P": 10.0})
        {'w': 2.5}
    """

    fn: SolverCall

    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        templates: Sequence[PathLike] | Mapping[str, PathLike] = (),
        read: Callable[[Path], Any] | Where | Mapping[str, Where],
        files: Sequence[PathLike] | Mapping[str, PathLike] = (),
        stdin: str | None = None,
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        folder: PathLike | None = None,
        keep: bool = False,
        responses: Sequence[str] | None = None,
        executor: Executor | None = None,
        journal: PathLike | None = None,
        version: str | float | None = None,
        retries: int = 0,
        on_error: Literal["raise", "nan"] = "raise",
    ) -> None:
        words = _checked_command(command)
        call = SolverCall(
            executable=_found(words[0], must_exist=executor is None),
            arguments=tuple(Template("command", word) for word in words[1:]),
            templates={n: _template(n, x) for n, x in _by_name("templates", templates).items()},
            files={name: _existing(x) for name, x in _by_name("files", files).items()},
            read=_reader(read),
            stdin=stdin,
            env={str(name): str(value) for name, value in (env or {}).items()},
            timeout=None if timeout is None else checks.positive("timeout", timeout),
            folder=None if folder is None else Path(folder).expanduser().resolve(),
            keep=checks.flag("keep", keep),
        )
        if stdin is not None:
            checks.one_of("stdin", stdin, [*call.templates, *call.files])
        if not any(text.placeholders for text in call.texts):
            raise ValueError(
                "No template or argument has a placeholder, so the solver would never see the "
                "inputs. Write each as in {{E}} or {{E:.6e}}, with double braces."
            )
        if isinstance(read, Mapping) and responses is None:
            responses = list(read)
        options: dict[str, Any] = {"retries": retries, "on_error": on_error, "timeout": timeout}
        super().__init__(
            call, False, executor, journal, version=version, responses=responses, **options
        )
        digest = _digest_of(call)
        object.__setattr__(self, "version", digest if version is None else f"{version}, {digest}")

    def dry_run(self, inputs: Problem | InputSpec) -> DryRun:
        """Make one call at the inputs' medians, to check the templates and the reading.

        It uses neither the executor nor the journal, and keeps its folder.

        Args:
            inputs: A `Problem`, or the inputs of one.
        """
        parsed = (
            inputs_of(checked_problem(inputs))
            if isinstance(inputs, Problem)
            else Inputs.parse(inputs)
        )
        self.fn.require_among(parsed.names)
        with float64():
            points = HostCalls(self, parsed.traced(), "", None).points
            (x,) = points.at_scores(np.zeros((1, parsed.dimension)))
        folder = self.fn.prepared(x)
        decks = {name: template.filled(x) for name, template in self.fn.templates.items()}
        return DryRun(self.fn.command_at(x), decks, self.fn.run(folder, x), folder)

    def __repr__(self) -> str:
        return f"Program({[self.fn.executable, *(each.text for each in self.fn.arguments)]})"


def _checked_command(command: Any) -> list[str]:
    is_list = isinstance(command, list | tuple) and len(command) > 0
    if not (is_list and all(isinstance(word, str | os.PathLike) for word in command)):
        raise TypeError(
            'command must be a list of strings, such as ["ccx", "-i", "beam"], since no shell '
            f"splits it; got {command!r}."
        )
    return list(map(os.fspath, command))


def _found(program: str, must_exist: bool) -> str:
    """With its whole path, since it is run in another folder. A worker may have its own."""
    if path := shutil.which(os.path.expanduser(program)):
        return os.path.abspath(path)
    if must_exist:
        raise FileNotFoundError(f"command: {program!r} is not a program here, nor on the PATH.")
    return program


def _by_name(argument: str, given: Any) -> dict[str, PathLike]:
    paths = [given] if isinstance(given, str | os.PathLike) else given
    named = paths if isinstance(paths, Mapping) else {Path(path).name: path for path in paths}
    if len(named) < len(paths):
        raise ValueError(f"{argument}: two files have the same name. Give a dict with new names.")
    for name in named:
        place = PurePosixPath(str(name).replace("\\", "/"))
        if not isinstance(name, str) or place.is_absolute() or ".." in place.parts or ":" in name:
            raise ValueError(f"{argument}: {name!r} must be a name inside the work folder.")
    return dict(named)


def _existing(path: PathLike) -> Path:
    if not (found := Path(path).expanduser().resolve()).exists():
        raise FileNotFoundError(f"There is no file {found}.")
    return found


def _template(name: str, given: PathLike) -> Template:
    if isinstance(given, str) and ("{" in given or "\n" in given):
        return Template(name, given)
    # Bytes in any encoding that ASCII is part of, and line ends, are written back as they were.
    return Template(str(given), _existing(given).read_bytes().decode("utf-8", "surrogateescape"))


def _reader(read: Any) -> Any:
    if isinstance(read, Mapping):
        return {name: Pattern.parse(where) for name, where in read.items()}
    return read if callable(read) else Pattern.parse(read)


def _digest_of(call: SolverCall) -> str:
    """Of all that we can see of what decides the values. The program's place may differ."""
    read = call.read if isinstance(call.read, Mapping) else {"": call.read}
    patterns = {name: (x.file, x.text) for name, x in read.items() if isinstance(x, Pattern)}
    texts = [text.text for text in call.texts]
    parts = [Path(call.executable).name, list(call.templates), texts, patterns, call.stdin]
    digest = hashlib.sha256(ascii(parts).encode())
    for name, source in call.files.items():
        digest.update(name.encode())
        for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
            if path.is_file():
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
    return f"deck {digest.hexdigest()[:12]}"
