"""The look-ahead filter: a twisted one that learns its own psi."""

from typing import Any

from ...base.interfaces import Model
from ...base.sampling import Seed, global_stream
from ...tracing import reusing_traces
from ..feynman_kac import Bootstrap
from .search import Search
from .twisted import TwistedFK


class Lookahead(TwistedFK):
    """A filter that is steered by the later data, for series that defeat a plain one.

    It learns from the model where all the data want each state to be, and moves its
    particles there. If the posterior has several modes, it has a guide for each, beside
    the plain move. The final ``logLt`` is an unbiased estimate of the likelihood, and
    smoothers give the true smoothing law. Its clouds before the last are not filtering
    laws, so the earlier entries of ``logLts`` and of collectors are NaN. If steering
    does not help, it is the bootstrap filter.

    Parameters
    ----------
    ssm : particles.state_space_models.StateSpaceModel
        A `Simulator`, or a model whose ``PX`` is of the usual families or Dirac, alone
        or in a Mixture, an IndepProd or a StructDist. ``PY`` may be any law.
    data : as for `Bootstrap`
        They cannot be replaced.
    rng : int or numpy.random.Generator, optional
        For the pilot runs. By default, ``np.random.seed`` fixes them.

    Attributes
    ----------
    steered : bool
    reason : str
        Why it is steered, or is not.
    has_dirac : bool
        Whether the transition has deterministic components. Paths then come from the
        genealogy.
    """

    def __init__(
        self, ssm: Model | None = None, data: Any = None, *, rng: Seed = None
    ) -> None:
        super().__init__(ssm=ssm, data=data)
        with global_stream(rng), reusing_traces():
            search = Search(self.ssm, self._series)
        chosen, self.reason = search.fk, search.reason
        self.twisting, self.learnt = chosen.twisting, chosen.learnt
        self.states, self.has_dirac = chosen.states, chosen.has_dirac

    @property
    def steered(self) -> bool:
        """Whether the filter is steered."""
        return self.twisting is not None

    @Bootstrap.data.setter  # type: ignore[attr-defined]
    def data(self, data: Any) -> None:
        """Set the observations, once."""
        if hasattr(self, "_series"):
            raise ValueError(
                "A look-ahead filter is steered by the data it was made with. Make "
                "a new one, or use pb.Bootstrap for data that keep arriving."
            )
        Bootstrap.data.fset(self, data)  # type: ignore[attr-defined]
