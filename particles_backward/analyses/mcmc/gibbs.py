"""Particle Gibbs (Andrieu, Doucet and Holenstein, 2010), with a backward step."""

from typing import Any

import numpy as np
from particles import mcmc
from particles import smc_samplers as ssp

from ...base.arrays import Array
from ...base.interfaces import Labels, Model
from ...filters.conditional import COMPILED_FORMS, CSMC
from ...filters.history import private_history
from ...filters.smc import SMC
from ...reading.data.table import has_times
from ...reading.facts.placing import read_for, require_no_own_rows
from ...tracing import reusing_traces
from .paths import one_path


class ParticleGibbs(mcmc.ParticleGibbs):
    """Particle Gibbs. Subclass it and write ``update_theta(theta, x)``.

    It takes the parameters of its namesake. The states are drawn under the newest
    parameters, and with ``backward_step=True`` by backward weights that allow for a
    ``PY`` that uses ``xp``. If the rows of a table have to move, ``self.data`` becomes
    one whose rows are those of ``x``.
    """

    data: Any
    fk_cls: Any
    x: Any
    _placed: Labels | None = None  # the index that was last put on its clock

    def fk_mod(self, theta: Any) -> Any:
        """Return the Feynman-Kac model of some parameters."""
        kind = COMPILED_FORMS.get(self.fk_cls, self.fk_cls)
        model = self.ssm_cls(**ssp.rec_to_dict(theta))
        # The data are read each time, since update_theta may impute some of them.
        return kind(ssm=model, data=self._rows_for(model))

    def _rows_for(self, model: Model) -> Any:
        """Put a table on its clock once, so that `update_theta` finds it beside x."""
        if not has_times(self.data):
            return self.data
        if self.data.index is not self._placed:
            series = read_for(model, self.data)
            require_no_own_rows(self.update_theta, series, "update_theta", "data")
            if series.moved or len(series) < len(self.data):
                self.data = series.as_table(self.data)
            self._placed = self.data.index
        return self.data.reset_index(drop=True)

    def update_states(self, theta: Any, x: Any) -> list[Array]:
        """Return a new path given the parameters and the last path, if there is one."""
        fk = self.fk_mod(theta)
        if x is None:
            pf = SMC(fk=fk, N=self.Nx, collect="off")
        else:
            pf = CSMC(fk=fk, N=self.Nx, xstar=x)
        pf.hist = private_history(fk)
        with reusing_traces():
            pf.run_quietly()
            if not pf.wgts.ESS > 0:
                raise ValueError(
                    f"No particle fits the data at theta={theta}. Start elsewhere."
                )
            path = list(one_path(pf, self.backward_step))
        if self.regenerate_data:
            self.data = fk.ssm.simulate_given_x(
                [np.asarray(state)[None] for state in path]
            )
        return path

    def step(self, n: int) -> None:
        """Draw the parameters given the states, then the states given those."""
        self.chain.theta[n] = self.update_theta(self.chain.theta[n - 1], self.x)
        self.x = self.update_states(self.chain.theta[n], self.x)
        if self.store_x:
            self.chain.x[n] = self.x
