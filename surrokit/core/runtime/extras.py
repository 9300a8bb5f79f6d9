"""Optional dependencies, and the command that installs them."""

import importlib
import json
from importlib import metadata
from types import ModuleType
from urllib.parse import urlparse
from urllib.request import url2pathname


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or give the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module}, which comes with surrokit's '{extra}' extra. "
            f"Install it with: {_install_command(extra)}"
        ) from error


def _install_command(extra: str) -> str:
    # surrokit is on no package index, so its bare name would find nothing or a stranger's package.
    try:
        origin = json.loads(metadata.distribution("surrokit").read_text("direct_url.json") or "{}")
    except metadata.PackageNotFoundError:
        origin = {}
    if "vcs_info" in origin:
        return f'pip install "surrokit[{extra}] @ git+{origin["url"]}"'
    if origin.get("url", "").startswith("file:"):
        return f'pip install "{url2pathname(urlparse(origin["url"]).path)}[{extra}]"'
    return f'pip install ".[{extra}]" (in your copy of the surrokit repository)'
