import pytest


@pytest.fixture(autouse=True)
def _charts_left_undrawn(request):
    """Drawing takes most of a small run's time, so only the tests marked `draws` do it."""
    if not request.node.get_closest_marker("draws"):
        request.getfixturevalue("undrawn_charts")
