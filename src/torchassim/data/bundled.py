"""The configs and the data that come with torchassim."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]

# The wheel holds a copy of the repository's configs/.
BUNDLED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"


def bundled_configs() -> dict[str, Path]:
    """Each bundled config by its name."""
    return {path.stem: path for path in sorted(BUNDLED.glob("*.yaml"))}
