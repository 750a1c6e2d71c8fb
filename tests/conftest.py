import matplotlib
import pytest
from hypothesis import settings

from tests.support import make_warning_filter

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    # Quick tests use short panels; other tests check this warning themselves.
    config.addinivalue_line("filterwarnings", make_warning_filter("panel-short"))


@pytest.fixture(autouse=True)
def close_figures():
    from matplotlib import pyplot

    yield
    pyplot.close("all")
