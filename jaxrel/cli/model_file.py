"""Running a user's Python file."""

import codecs
import importlib.util
import sys
import types
from pathlib import Path
from typing import Any

_MODULE_NAME = "jaxrel_model"


def run_model_file(path: Path) -> dict[str, Any]:
    """Run the file as a module, and return what it defines."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}.")
    # Under its own name, worker processes can import the file to find its functions.
    name = _MODULE_NAME if path.stem in sys.modules else path.stem
    module = types.ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    sys.path.insert(0, str(path.resolve().parent))  # As `python model.py` would.
    exec(compile(_read_source(path), str(path), "exec"), vars(module))
    return vars(module)


def _read_source(path: Path) -> str:
    data = path.read_bytes()
    try:
        # Windows PowerShell writes UTF-16, which Python itself refuses.
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return data.decode("utf-16")
        return importlib.util.decode_source(data)
    except (UnicodeDecodeError, SyntaxError) as error:
        raise ValueError(f"{path} is not UTF-8 text ({error}). Save it as UTF-8.") from None
