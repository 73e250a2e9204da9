"""Where the grammar and the examples are found."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """A top-level folder of the project: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    inside = package / "_shipped" / folder
    return inside if inside.is_dir() else package.parent / folder


def version() -> str:
    from importlib import metadata

    return metadata.version("pccdsl")
