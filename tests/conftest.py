import os

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# Compiling every small test problem would take most of the run; tests of compiled code ask for backend="c".
os.environ["FLOWSHEET_BACKEND"] = "vm"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    os.environ["FLOWSHEET_CACHE"] = str(tmp_path_factory.mktemp("cache"))
