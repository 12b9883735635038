"""The API reference shows every public name, and the docstrings explain all of each."""

import ast
import dataclasses
import enum
import inspect
import pkgutil
import re
import textwrap
from pathlib import Path

import pytest

import jaxrel as rel
from jaxrel.problems.catalogue import BUILDERS
from promises import ONLY_RETURNED

FOLDER = Path(__file__).parent.parent / "docs" / "reference"
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rel, rel.problems, rel.plot, rel.protocol, rel.surrogates)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Each directive of mkdocstrings, with the text of its options.
DIRECTIVES = [
    found
    for page in sorted(FOLDER.glob("*.md"))
    for found in re.findall(r"^::: (\S+)\n((?: .*\n)*)", page.read_text("utf-8"), re.M)
]
SHOWN = {name: pkgutil.resolve_name(name) for name, _ in DIRECTIVES}
# The catalogue's builders are shown for their signatures, but only `get` calls them.
EXPLAINED = {name: x for name, x in (PUBLIC | SHOWN).items() if x not in BUILDERS.values()}
# Users get these from jaxrel, so their constructors need no explanation.
NOT_BUILT = ONLY_RETURNED | {
    *("Benchmark", "Design", "Lifetime", "Sensitivities", "Sweep"),
    *("DryRun", "FittedSurrogate", "History", "Partition", "Round", "Surrogate"),
}


def own_docstring(item):
    """Neither an inherited one, nor the signature that a dataclass gets in the place of one."""
    text = inspect.cleandoc(item.__doc__ or "")
    return "" if text.startswith(f"{getattr(item, '__name__', '')}(") else text


def entries_in(item, section):
    """The names that a section of a Google-style docstring explains."""
    found = re.search(rf"^{section}:\n((?: .*\n?)*)", own_docstring(item), re.M)
    return set(re.findall(r"^ {4}\**(\w+): \S", found[1], re.M)) if found else set()


def own_bases_of(kind):
    package = kind.__module__.partition(".")[0]
    return [base for base in kind.__mro__ if base.__module__.partition(".")[0] == package]


def is_public(name):
    return name in ("__call__", "__getitem__") or not name.startswith(("_", "tree_"))


def is_function(item):
    return inspect.isfunction(item) or inspect.ismethod(item)


def fields_of(kind):
    if issubclass(kind, enum.Enum):
        return list(kind.__members__)
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if is_public(field.name)]
    return list(getattr(kind, "_fields", ()))


def members_of(kind):
    """Each public method and property, with the class that defines it."""
    return {
        name: base
        for base in reversed(own_bases_of(kind))
        for name, value in vars(base).items()
        if is_public(name) and name not in fields_of(kind) and hasattr(value, "__get__")
    }


def constructor_of(kind):
    is_returned = issubclass(kind, rel.Result | enum.Enum | Exception | tuple | dict)
    if is_returned or kind.__name__ in NOT_BUILT or kind.__init__ is object.__init__:
        return None
    return kind.__init__


def faults_of_options(name, function, documented):
    options = set(inspect.signature(function).parameters) - {"self"}
    explained = entries_in(documented, "Args")
    yield from (f"{name}: {option} is not explained" for option in sorted(options - explained))
    yield from (f"{name}: {option} does not exist" for option in sorted(explained - options))


def faults_of(name, item):
    if not own_docstring(item):
        yield f"{name} has no docstring"
    if is_function(item):
        yield from faults_of_options(name, item, item)
    if not inspect.isclass(item):
        return
    if constructor := constructor_of(item):
        yield from faults_of_options(name, constructor, item)
    explained = set().union(
        *(entries_in(base, part) for base in own_bases_of(item) for part in ("Args", "Attributes"))
    )
    yield from (f"{name}.{x} is not explained" for x in fields_of(item) if x not in explained)
    for member in members_of(item):
        yield from faults_of(f"{name}.{member}", getattr(item, member))


def is_listed(member, options):
    """Whether a directive's options let an inherited member through."""
    is_named = re.search(rf"\b{member}\b", options)
    return bool(is_named or ("inherited_members: true" in options and " members:" not in options))


def annotated_names(function):
    """The bare names in a function's annotations, such as `Parameter` in `Parameter | None`."""
    signature = inspect.signature(function)
    annotations = [each.annotation for each in signature.parameters.values()]
    for text in (*annotations, signature.return_annotation):
        if text not in (signature.empty, None):  # A dataclass writes its own `-> None`.
            assert isinstance(text, str), f"{function} needs `from __future__ import annotations`"
            yield from (x.id for x in ast.walk(ast.parse(text)) if isinstance(x, ast.Name))


def test_every_public_name_and_catalogue_problem_is_shown_once():
    assert len(SHOWN) == len(DIRECTIVES)
    assert sorted(PUBLIC.keys() - SHOWN.keys()) == []
    assert [name for name, build in BUILDERS.items() if build not in SHOWN.values()] == []
    assert all(map(own_docstring, BUILDERS.values()))


def test_every_name_option_and_field_is_explained():
    assert [fault for name, item in EXPLAINED.items() for fault in faults_of(name, item)] == []


def test_every_method_and_property_is_shown_with_its_class_or_a_base():
    options = {SHOWN[name]: text for name, text in DIRECTIVES if inspect.isclass(SHOWN[name])}

    def is_shown_with(kind, member, owner):
        is_own = kind is owner and " members:" not in options[kind]
        return is_own or is_listed(member, options[kind])

    hidden = [
        f"{kind.__name__}.{member}"
        for kind in options
        for member, owner in members_of(kind).items()
        if not any(is_shown_with(base, member, owner) for base in kind.__mro__ if base in options)
    ]
    assert hidden == []


def test_signatures_keep_their_aliases_and_the_index_explains_them():
    classes = [item for item in EXPLAINED.values() if inspect.isclass(item)]
    members = [getattr(kind, member) for kind in classes for member in members_of(kind)]
    functions = filter(is_function, [*EXPLAINED.values(), *members, *map(constructor_of, classes)])
    used = {name for function in functions for name in annotated_names(function)}
    explained = set(re.findall(r"`(\w+)`", (FOLDER / "index.md").read_text("utf-8")))
    explained |= {name.rpartition(".")[2] for name in SHOWN}
    of_other_packages = {
        *("Any", "Axes", "Callable", "Collection", "Executor", "Iterable", "Literal", "Mapping"),
        *("OrderedDict", "Path", "Self", "Sequence"),
    }
    assert {name for name in used if name[0].isupper()} - explained - of_other_packages == set()


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("", "", None),
        ("size: Its size.", "", "Thing: size is not explained"),
        ("size: Its size.", "size:", "Thing: size is not explained"),
        ("weight: Its weight.", "", "Thing.weight is not explained"),
        ('"""Its area."""', "", "Thing.area has no docstring"),
        ("self, factor", "self, factor, *, new=1", "Thing.scaled: new is not explained"),
        ("self, factor", "self", "Thing.scaled: factor does not exist"),
    ],
)
def test_what_is_undocumented_is_found(old, new, fault):
    source = '''
        @dataclasses.dataclass
        class Thing:
            """A thing.

            Args:
                size: Its size.

            Attributes:
                weight: Its weight.
            """

            size: float
            weight: float = dataclasses.field(init=False)

            @property
            def area(self):
                """Its area."""
                return self.size**2

            def scaled(self, factor):
                """A larger one.

                Args:
                    factor: By how much.
                """
    '''
    namespace = {"dataclasses": dataclasses, "__name__": __name__}
    exec(textwrap.dedent(source).replace(old, new), namespace)
    faults = list(faults_of("Thing", namespace["Thing"]))
    assert faults[:1] == ([fault] if fault else [])
