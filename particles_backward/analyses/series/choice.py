"""Choose the filter that suits a model and its data."""

import re
from typing import NamedTuple

from ...base.interfaces import Model
from ...filters.collapsed.filter import RaoBlackwell
from ...filters.coupled import CoupledBootstrap
from ...filters.feynman_kac import Bootstrap, GuidedPF
from ...filters.lookahead.pilots import Pilot
from ...filters.lookahead.search import FAULTS, FOR_PATHS, Search
from ...models.simulator import Simulator
from ...reading.calls import methods
from ...reading.calls.forward import is_twisted
from ...reading.data.series import series_of
from ...reading.facts.record import Facts
from ...reading.laws.moves import CannotSteer
from ...reading.laws.parameters import function_of
from ...reading.laws.substeps import count_substeps
from .collapsing import winning_pilot

COLLAPSED = "Rao-Blackwellised"


def _has_density(facts: Facts) -> bool:
    plain = facts.fk
    xp = plain.M0(8)
    if plain.T == 1:
        return True
    if not methods.has_transition(plain.ssm):
        return False
    return facts.has_density(1, xp, plain.M(1, xp))


class Choice(NamedTuple):
    """A filter, its name, why it was chosen, and its pilot run if it had one."""

    fk: Bootstrap
    name: str
    reason: str
    pilot: Pilot | None = None
    has_density: bool = True
    search: Search | None = None  # for guides, if the model can have any


def choose_filter(plain: Bootstrap, price: float = FOR_PATHS) -> Choice:
    """Return the best filter for the model and the data of a plain one.

    The `price` of a guide is as for `Search`.
    """
    has_density = _has_density(Facts(plain))
    if not (has_density or count_substeps(plain.ssm)):
        return _untwisted(plain, False, "the model can only be simulated")
    try:
        choice = _after(Search(plain.ssm, series_of(plain), price), plain, has_density)
    except (CannotSteer, MemoryError) as error:
        choice = _untwisted(plain, has_density, _first_clause(str(error)))
    return _or_collapsed(choice, plain)


def choose_again(plain: Bootstrap, earlier: Choice) -> Choice:
    """Return the best filter after a further search for guides."""
    if earlier.search is None:
        return earlier
    earlier.search.try_harder()
    return _or_collapsed(_after(earlier.search, plain, earlier.has_density), plain)


def _or_collapsed(choice: Choice, plain: Bootstrap) -> Choice:
    """Return `RaoBlackwell` if it beats a choice.

    One good guide is better still. So are several for a scalar state, since they see a
    rare jump coming.
    """
    if is_twisted(choice.fk) and (plain.du == 1 or not choice.fk.has_several_guides):
        return choice
    try:
        fk = RaoBlackwell(plain.ssm, series_of(plain))
        pilot = winning_pilot(fk, choice.pilot or Pilot(choice.fk), choice.has_density)
    except (*FAULTS, MemoryError):
        return choice
    if pilot is None:
        return choice
    names = ", ".join(k if isinstance(k, str) else f"x[{k}]" for k in fk.linear)
    reason = (
        f"it integrates out {names}, and beat the {choice.name} filter in pilot runs"
    )
    return Choice(fk, COLLAPSED, reason, pilot, True, choice.search)


def _after(search: Search, plain: Bootstrap, has_density: bool) -> Choice:
    reason, pilot = search.reason, search.pilot
    if search.fk.learnt:
        return Choice(search.fk, "look-ahead", reason, pilot, has_density, search)
    return _untwisted(plain, has_density, reason, pilot)._replace(search=search)


def _untwisted(
    plain: Bootstrap, has_density: bool, reason: str, pilot: Pilot | None = None
) -> Choice:
    """Return the plain, guided or coupled filter, for a `reason` not to twist."""
    ssm, series = plain.ssm, series_of(plain)
    if not has_density:
        if _has_own_coupling(ssm):
            reason = f"{reason}, and it has a coupling"
            return Choice(
                CoupledBootstrap(ssm, series), "coupled", reason, pilot, False
            )
        return Choice(plain, "plain", reason, pilot, False)
    pilot = pilot or Pilot(plain)
    if methods.has_proposal(ssm):
        guided = GuidedPF(ssm, series)
        trial = Pilot(guided)
        if trial.beats(pilot):
            reason = f"it beat the plain filter in pilot runs, and {reason}"
            return Choice(guided, "guided", reason, trial)
    return Choice(plain, "plain", reason, pilot)


def _has_own_coupling(ssm: Model) -> bool:
    """Leave out common noise: a compiled plain filter is so much quicker."""
    by_noise = function_of(ssm, "coupled_transition") is Simulator.coupled_transition
    return hasattr(ssm, "coupled_transition") and not by_noise


def _first_clause(message: str) -> str:
    sentence = re.sub(r"^At t=\d+, in \w+: ", "", message).partition(". ")[0]
    return sentence[0].lower() + sentence[1:]
