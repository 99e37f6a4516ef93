"""Choose the filter that suits a model and its data, by pilot runs."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Model
from ...base.warning import Held, held_warnings
from ...filters.coupled import CoupledBootstrap
from ...filters.feynman_kac import Bootstrap, GuidedPF
from ...filters.lookahead.pilots import Pilot
from ...filters.lookahead.stretches import steer_stretches
from ...filters.lookahead.trial import Trial, try_twisting
from ...models.simulator import Simulator
from ...reading.calls import methods
from ...reading.calls.forward import is_twisted
from ...reading.data.series import series_of
from ...reading.facts.record import Facts
from ...reading.laws.moves import CannotSteer
from ...reading.laws.parameters import function_of
from ...reading.laws.substeps import count_substeps
from ...results.lags import LaggedMeans

# Tries for each choice that is wanted. On a chaotic model, one in six may be lost.
_TRIES = 3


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
    warnings: Sequence[Held] = ()  # due only if it is used
    by_pilots: bool = False  # see `Trial`


def choose_filter(plain: Bootstrap) -> Choice:
    """Return the best filter for the model and the data of a plain one."""
    return _choose(plain, Facts(plain), ())


def _choose(plain: Bootstrap, facts: Facts, earlier: Sequence[Choice]) -> Choice:
    """Take the very filter of an `earlier` choice, if it has learnt the same."""
    ssm, series = plain.ssm, series_of(plain)
    has_density = _has_density(facts)
    if not (has_density or count_substeps(ssm)):
        return choose_untwisted(plain, False, "the model can only be simulated")
    try:
        trials = [Trial(c.fk, c.reason, c.pilot) for c in earlier if is_twisted(c.fk)]
        fk, reason, pilot, by_pilots = try_twisting(ssm, series, trials)
        if is_twisted(fk):
            return Choice(fk, "look-ahead", reason, pilot, has_density)
    except (CannotSteer, MemoryError) as error:
        reason, pilot = _first_clause(str(error)), None
        by_pilots = False
    choice = choose_untwisted(plain, has_density, reason, pilot)
    return choice._replace(by_pilots=by_pilots)


def choose_untwisted(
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


def steer_locally(choice: Choice, found: LaggedMeans, hard: Array) -> Choice | None:
    """Return a filter steered at `hard` times, where steering lost as a whole."""
    if not (choice.by_pilots and choice.pilot and choice.name == "plain"):
        return None
    trial = steer_stretches(choice.fk, choice.pilot, found.means, found.variances, hard)
    return trial and Choice(
        trial.fk, "locally steered", *trial[1:3], choice.has_density
    )


def _has_own_coupling(ssm: Model) -> bool:
    """Leave out common noise: a compiled plain filter is so much quicker."""
    by_noise = function_of(ssm, "coupled_transition") is Simulator.coupled_transition
    return hasattr(ssm, "coupled_transition") and not by_noise


class Choosers:
    """Independent choices of a filter for one series, less those that are lost.

    Learning is a local search from a random start, so it may end at a poor mode.
    """

    def __init__(self, plain: Bootstrap) -> None:
        self.plain, self.facts = plain, Facts(plain)
        self.choices: list[Choice] = []

    def first(self, n: int) -> list[Choice]:
        """Return `n` choices. If the first is not to twist, that stands for all."""
        self._add()
        if not is_twisted(self.choices[0].fk):
            return self.choices * n
        agreed = self._until(n - 1, n - 1)
        if all(choice.fk is agreed[0].fk for choice in self.choices):
            return agreed[:1] * n  # one more would seldom differ, and learning is dear
        return self._until(n, _TRIES * n)

    def afresh(self, n: int) -> list[Choice]:
        """Return `n` new choices, unless an earlier one has shown them to be lost."""
        if self.choices[0].pilot is None:  # there was nothing to choose from
            return self.choices[:1] * n
        self.choices = [self._best()]
        return self._until(n + 1, _TRIES * n)[-n:]

    def _until(self, n: int, tries: int) -> list[Choice]:
        while len(sound := self._sound()) < n and len(self.choices) < tries:
            self._add()
        # One that stands alone must not be compared with itself.
        kept = sound if len(sound) > 1 else sorted(self.choices, key=_loglik)[-n:]
        return (kept * n)[:n]

    def _add(self) -> None:
        with held_warnings() as held:
            choice = _choose(self.plain, self.facts, self.choices)
        self.choices.append(choice._replace(warnings=held))

    def _best(self) -> Choice:
        return max(self.choices, key=_loglik)

    def _sound(self) -> list[Choice]:
        best = self._best()
        return [c for c in self.choices if not _is_lost(c, best)]


def _loglik(choice: Choice) -> float:
    return choice.pilot.loglik if choice.pilot else -np.inf


def _is_lost(choice: Choice, best: Choice) -> bool:
    """Tell whether a filter is far worse than the best, and not merely unlucky."""
    twisted = is_twisted(choice.fk) or is_twisted(best.fk)
    if choice.fk is best.fk or not (twisted and choice.pilot and best.pilot):
        return False
    return choice.pilot.is_far_below(best.pilot)


def _first_clause(message: str) -> str:
    sentence = re.sub(r"^At t=\d+, in \w+: ", "", message).partition(". ")[0]
    return sentence[0].lower() + sentence[1:]
