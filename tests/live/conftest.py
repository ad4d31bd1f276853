import pytest

from support.rig import FakeTime


@pytest.fixture
def fake(monkeypatch):
    return FakeTime(monkeypatch)
