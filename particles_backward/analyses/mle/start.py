"""Whether a search can start at a point."""

from particles import distributions as dists

from ...base.arrays import Array
from ...filters.feynman_kac import Bootstrap
from ...reading.calls import methods
from ...reading.calls.joint import INVALID
from ...reading.data.series import Series
from ...reading.laws.parameters import density_family
from ..parameters.likelihood import Died, best_filters, plain_filters
from ..parameters.space import Space
from .likelihood import FINELY


def require_likelihood(space: Space, u: Array, data: Series) -> None:
    """Raise unless the model is valid at the start, and can give the data."""
    start = ", ".join(f"{k}={v}" for k, v in space.named(space.natural(u)).items())
    try:
        filters = plain_filters(space, u, data)
    except INVALID as error:
        raise ValueError(
            f"The model is not valid at the start, {start}: {error}"
        ) from error
    if filters.run(u, 100)[1]:
        return
    filters = best_filters(space, u, data)
    if any(filters.run(u, N)[1] for N in (2000, FINELY.most(len(data)))):
        return
    if type(filters.fault) is Died and _is_seen_exactly(filters.like):
        raise ValueError(
            "PY has a Dirac part, and no particle hits those observations exactly. "
            "Give it a little noise, such as a Normal law of a tiny scale. A quantity "
            "that is known at all times can be an input of the model, and no state."
        )
    raise ValueError(
        f"The likelihood is zero at the start, {start}. Start where the model can give "
        f"these data. {filters.fault or ''}"
    )


def _is_seen_exactly(fk: Bootstrap) -> bool:
    law = methods.observation(fk.ssm, 0, None, methods.move(fk.ssm, None, 0, None, 2))
    laws = law.dists if density_family(law) is dists.IndepProd else [law]
    return dists.Dirac in map(density_family, laws)
