import pytest


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """An empty cache folder, and a calibration text that needs no download."""
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "cache"))
    text = tmp_path / "calibration.txt"
    text.write_text(" ".join(f"Item {n * n % 97} costs {n} coins." for n in range(200)))
    return str(text)
