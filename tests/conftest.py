import os

from hypothesis import settings

from tests.support.programs import ROOT

pytest_plugins = ["tests.support.stores", "tests.support.offices"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")

# Compiled tariffs stay out of the user's own cache, and the user's settings out of the tests.
os.environ["RATER_CACHE_DIR"] = str(ROOT / ".cache" / "tariffs")
os.environ.pop("RATER_CONFIG", None)
