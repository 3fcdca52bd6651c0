import os
import shutil
import tempfile

from hypothesis import settings

from tests.support.programs import ROOT

pytest_plugins = [f"tests.support.{name}" for name in ("stores", "runtimes", "postgres", "deployments")]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")

# Compiled tariffs stay out of the user's own cache, and the user's settings out of the tests.
os.environ["RATER_CACHE_DIR"] = str(ROOT / ".cache" / "tariffs")
os.environ.pop("RATER_CONFIG", None)

# The store syncs every write, and a shared disk can take seconds over one: longer than the tests' slices
# and deadlines. So their files go to memory, where there is room.
MEMORY = "/dev/shm"
if "TMPDIR" not in os.environ and os.access(MEMORY, os.W_OK) and shutil.disk_usage(MEMORY).free > 2**31:
    os.environ["TMPDIR"] = tempfile.tempdir = MEMORY
