"""The examples in the manual's pages, for the tests and for `refresh.py`."""

import contextlib
import io
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

# A block of text directly after a block of Python shows what that prints.
_BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.S)

Block = re.Match[str]


def examples_in(text: str) -> list[list[Block]]:
    """A block that starts with an import begins an example. Any other goes on with the last."""
    examples: list[list[Block]] = []
    for block in _BLOCK.finditer(text):
        if block["code"].startswith(("import ", "from ")):
            examples.append([])
        examples[-1].append(block)
    return examples


def printed_by(example: list[Block]) -> list[str]:
    """Run the blocks in the current folder, and return what each prints."""
    names: dict[str, object] = {}
    outputs = []
    for block in example:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(block["code"], names)
        outputs.append(output.getvalue())
    return outputs
