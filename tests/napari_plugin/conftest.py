import os
import sys
from importlib.util import find_spec

import pytest


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Keeps unsaved edits and napari's settings out of the user's own folders."""
    folder = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(folder))
        patch.setenv("NAPARI_CONFIG", str(folder / "settings.yaml"))
        yield folder


@pytest.fixture(scope="module")
def shared_viewer(home, request):
    """One window for all tests, as it is slow to open without a graphics card."""
    shown = sys.platform != "linux" or os.environ.get("DISPLAY")
    if not (find_spec("napari") and find_spec("pytestqt") and shown):
        pytest.skip("needs the napari extra, pytest-qt and a display")
    request.getfixturevalue("qapp")
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1200, 850)
    yield viewer
    viewer.close()
