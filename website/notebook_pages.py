"""A notebook with its stored outputs, as a page."""

import base64
import json
import re
from pathlib import Path


def as_markdown(path: Path) -> tuple[str, dict[str, bytes]]:
    """The page, and the pictures that it shows by their file names."""
    parts = []
    pictures: dict[str, bytes] = {}
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if "setup" in cell["metadata"].get("tags", ()):
            continue
        if cell["cell_type"] == "markdown":
            parts.append(source)
            continue
        parts.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {"text/plain": output.get("text")})
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The picture that this cell draws]({name})")
            elif "text/html" in data:
                parts.append(_in_the_style_of_the_site("".join(data["text/html"])))
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    parts.insert(
        1, f"This page shows `notebooks/{path.name}`, without its cells that install jaxrel."
    )
    return "\n\n".join(parts) + "\n", pictures


def _in_the_style_of_the_site(table: str) -> str:
    """The theme styles only tables that have no attributes."""
    table = re.sub(r"<style.*?</style>", "", table, flags=re.S)
    return f'<div class="output">{re.sub(r"<table[^>]*>", "<table>", table)}</div>'
