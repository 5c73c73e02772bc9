"""Every long call shows its bar by the same rule."""

import io
import sys

import pytest
import torch

import torch_enz as te
from torch_enz._utils import _progress

IMAGE = torch.rand(16, 16, generator=torch.Generator().manual_seed(0)).cumsum(0)
PROBLEM = te.analysis.make_problem(20, 30, 2, dynamic_range=0)[:2]
CALLS = {
    "recover": lambda **options: te.recover(*PROBLEM, **options),
    "FISTA": lambda **options: te.baselines.FISTA(0.1, **options)(*PROBLEM),
    "denoise": lambda **options: te.denoise(IMAGE, **options),
    "restore": lambda **options: te.restore(te.operators.Mask(IMAGE > 0), IMAGE, 0.5, **options),
    "calibrate": lambda **options: te.Sparsifier(torch.nn.Linear(16, 4), 0.5, 1).calibrate([IMAGE], **options),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("options", "terminal", "long", "shown"),
    [
        ({}, True, True, True),
        ({}, True, False, False),
        ({}, False, True, False),
        ({"progress": True}, False, False, True),
        ({"progress": False}, True, True, False),
    ],
)
def test_a_terminal_gets_a_bar_on_long_work(name, options, terminal, long, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_LONG", 0 if long else 1e9)
    CALLS[name](**options)
    assert (name in stream.getvalue()) == shown
