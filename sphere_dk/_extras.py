"""Optional dependencies."""

from importlib.util import find_spec


def require(extra: str, kind: str, *packages: str) -> None:
    """Refuse a ``kind`` of file in one line if the packages that ``extra`` installs for it are missing."""
    for package in packages:
        if find_spec(package) is None:
            raise ValueError(f"{kind} needs {package}; run pip install 'sphere-dk[{extra}]'.")
