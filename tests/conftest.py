import json
import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests run in one process for each core, so more threads would only queue.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of data that may not be bundled."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the unbundled data in ../shared")
    return folder


@pytest.fixture(scope="session")
def reference():
    """Values from other software and from dense formulas; the file names its sources."""
    return json.loads((Path(__file__).parent / "reference.json").read_text())
