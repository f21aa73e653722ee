"""The peers' own virtual environment, so that they never become dependencies of the project."""

import subprocess
import sys
import venv
from pathlib import Path

# Pinned, since the settings and the reading of the holds were checked against these versions.
PEERS = {"openscvx": "openscvx==0.5.2", "rockit": "rockit-meco==0.6.7"}


def peer_python(directory: Path, tools: list[str]) -> Path:
    """The interpreter of `directory`, which is created and given `tools` as far as needed."""
    python = directory.absolute() / "bin" / "python"
    if not python.exists():
        print(f"Creating {directory} and installing the peers there.", file=sys.stderr)
        venv.create(directory, with_pip=True)
    requirements = [PEERS[tool] for tool in tools]
    install = [python, "-m", "pip", "install", "--quiet", *requirements]
    result = subprocess.run(install, capture_output=True, text=True)
    if result.returncode:
        raise SystemExit(f"Could not install {' and '.join(requirements)} in {directory}:\n{result.stderr}")
    return python
