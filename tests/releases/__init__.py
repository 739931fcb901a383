"""What each release wrote and answered, in a folder named after its commit.

`tests/test_releases.py` holds today's binary to every folder. `record` adds one.
"""

import json
from pathlib import Path
from typing import Any

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("*/every-key.toml"))


def read_json(path: Path) -> Any:
    return json.loads(path.read_text())


def write_json(path: Path, content: object) -> None:
    path.write_text(json.dumps(content, indent=2, sort_keys=True) + "\n")
