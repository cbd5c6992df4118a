"""Reading the settings files that users write."""

from pathlib import Path
from typing import Any

import yaml

from tremora.errors import TremoraError


def read_config(path: str | Path) -> dict[str, Any]:
    """Read the config that a run kept."""
    try:
        config = yaml.safe_load(Path(path).read_bytes())
    except (OSError, yaml.YAMLError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is not valid YAML"
        raise TremoraError(
            f"{path} cannot be read ({reason}). Give the config.yaml of an earlier run."
        ) from error
    if not isinstance(config, dict):
        raise TremoraError(f"{path} holds no settings. Give the config.yaml of an earlier run.")
    return config
