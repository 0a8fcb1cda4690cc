"""Responses of large sparse linear systems, against their modes."""

import numpy as np
import pytest

from pyfmi_ctl.analysis import sparse_systems
from pyfmi_ctl.analysis.delayed import LinearModel
from pyfmi_ctl.analysis.matrices import Matrices
from pyfmi_ctl.analysis.state_space import as_state_space

N = 900
ROD = N**2 * (np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N))
ANGLES = np.arange(1, N + 1) * np.pi / (N + 1)
POLES, MODES = -4 * N**2 * np.sin(ANGLES / 2) ** 2, np.sin(np.outer(np.arange(1, N + 1), ANGLES)) * (2 / (N + 1)) ** 0.5
END, MIDDLE = N**2 * np.eye(N, 1), np.eye(1, N, N // 2)


def test_a_sampled_rod(monkeypatch):
    monkeypatch.delattr("scipy.linalg._matfuncs.pick_pade_structure", raising=False)  # no dense exponential
    a, b, _, _ = LinearModel(Matrices(ROD, END, MIDDLE, np.zeros((1, 1)))).sampled(0.1)
    assert np.abs(a - MODES * np.exp(0.1 * POLES) @ MODES).max() < 1e-10
    assert np.abs(b - MODES * (np.expm1(0.1 * POLES) / POLES) @ MODES @ END).max() < 1e-9


def test_a_fast_oscillation_is_not_damped_away():
    square = 0.1 * ROD
    square[:2] = 0
    square[0, 1], square[1, 0] = 1e4, -1e4
    assert sparse_systems.exponential(square) is None


def test_step_and_frequency_responses():
    times, frequencies = np.array([0, 0, 0.01, 0.1, 1]), np.array([0.1, 10, 300])
    expected = np.expm1(np.outer(times, POLES)) / POLES * (MODES @ END).T @ MODES
    assert np.abs(sparse_systems.step_states(ROD, END[:, 0], times) - expected).max() < 1e-4
    response = LinearModel(Matrices(ROD, END, MIDDLE, np.zeros((1, 1)))).frequency_response(frequencies)
    expected = ((MIDDLE @ MODES) * (MODES @ END).T / (1j * frequencies[:, None] - POLES)).sum(axis=1)
    assert response.ravel() == pytest.approx(expected, rel=1e-7)


def test_a_narrow_resonance_behind_a_dead_time_gets_the_warning_about_ringing():
    a, b = ROD.copy(), END.copy()
    a[:2], b[:2] = 0, [[0], [1]]
    a[0, 1], a[1, :2], a[2, 1], a[2, 0] = 1, (-(60**2), -1e-3), 0, 0
    model = LinearModel(Matrices(a, b, np.eye(1, N), np.zeros((1, 1)))).delayed(1.0)
    with pytest.warns(UserWarning, match="rings"):  # as it does with the dense methods, without the rod
        as_state_space(model.minimal(), "Rod", ["u"], ["y"], None)
    with pytest.warns(UserWarning, match="rings"):
        assert as_state_space(model, "Rod", ["u"], ["y"], None).dead_times == 1
    assert np.abs(sparse_systems.dominant_poles(a, b, 0.1, 1e6) - 60j).min() < 1e-3
