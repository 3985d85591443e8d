import pytest

import torchassim as ta


@pytest.fixture
def no_results_on_disk(monkeypatch):
    """Writing them takes longer than a small run, and resuming needs only the checkpoints."""
    monkeypatch.setattr(ta.Result, "_save", lambda *args: None)
