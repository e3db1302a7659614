import pytest


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr("dope_bench.report.plots.files_of", lambda picture: {"png": b""})
