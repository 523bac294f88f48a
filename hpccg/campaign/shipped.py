"""The studies and cluster files that come with the package."""

from pathlib import Path


def configs_folder() -> Path:
    """Return ``configs/``: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "configs"
    return installed if installed.is_dir() else package.parent / "configs"


def shipped_studies() -> dict[str, Path]:
    """Return the shipped studies by name."""
    return _by_name(configs_folder())


def shipped_clusters() -> dict[str, Path]:
    """Return the shipped cluster files by name."""
    return _by_name(configs_folder() / "clusters")


def _by_name(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
