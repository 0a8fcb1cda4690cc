"""A linear model as a python-control system, in which Padé approximants stand for the dead times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyfmi_ctl.analysis.delayed import LinearModel
from pyfmi_ctl.analysis.matrices import needs_sparse_methods
from pyfmi_ctl.analysis.pade import DEFAULT_ORDER, valid_band
from pyfmi_ctl.core.errors import warn

if TYPE_CHECKING:
    from control import StateSpace

_MOST_DEFAULT_ORDER = 12  # beyond it, python-control's polynomials lose their accuracy
_TOLERANCE, _RINGING = 0.1, 0.5  # errors, as shares of a response's peak


def as_state_space(
    model: LinearModel, name: str, inputs: Sequence[str], outputs: Sequence[str], order: int | None
) -> StateSpace:
    import control

    if len(model.delays) and order is None:
        order = _sufficient_order(model, name)
    states = model.states
    if states is not None and order:
        states = [*states, *(f"pade{k + 1}[{j}]" for k in range(len(model.delays)) for j in range(order))]
    system = control.StateSpace(
        *model.pade(order or 0),
        dt=0,
        name=name.replace(".", "_"),
        states=None if states is None else list(states),
        inputs=[one.replace(".", "_") for one in inputs],
        outputs=[one.replace(".", "_") for one in outputs],
        remove_useless_states=False,
    )
    if order and len(model.delays):
        system.dead_times, system.valid_up_to = model.dead_times(), valid_band(order) / float(model.delays.max())
        system.exact_response, system._linear_model = model.frequency_response, model
    return system


def _sufficient_order(model: LinearModel, name: str) -> int:
    """Return the least order that is close at all frequencies, or else the highest, with a warning if it is far off."""
    (a, b, _, _), longest = model.matrices, model.delays.max()
    # An integrator's gain has no peak. What counts is then its gain where a loop around it may cross over.
    band = 0.1 / longest, 300 / model.delays.min()
    if needs_sparse_methods(a):
        from pyfmi_ctl.analysis.sparse_systems import dominant_poles

        poles = dominant_poles(a, b, band[0], max(band[1], np.abs(a).max()))
    else:
        poles = np.asarray(np.linalg.eigvals(a), complex)
    frequencies = np.append(np.geomspace(*band, 400), 1.0001 * np.abs(poles.imag))
    frequencies = frequencies[frequencies >= 0.1 / longest]
    exact = model.frequency_response(frequencies)
    peaks = np.abs(exact).max(axis=0) + 1e-11 * np.abs(exact).max() + 1e-300
    for order in range(DEFAULT_ORDER, _MOST_DEFAULT_ORDER + 1, 2):
        error = (np.abs(LinearModel(model.pade(order)).frequency_response(frequencies) - exact) / peaks).max()
        if error <= (_TOLERANCE if order < _MOST_DEFAULT_ORDER else _RINGING):
            return order
    warn(
        f"The linear model of {name} has Padé approximants for dead times of up to {longest:g} s. They hold up to "
        f"{valid_band(order) / longest:.3g} rad/s, and the plant still responds above that, so a step response rings. "
        "Use the system's exact_response, or choose a pade_order."
    )
    return order
