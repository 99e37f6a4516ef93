import pickle
import warnings

from particles_backward.base.warning import held_warnings, release, warn
from tests.tools import warned


def test_held_warnings_are_told_apart_by_their_codes():
    with held_warnings() as held:
        warn("collapse", "It collapsed in May.")
        warn("collapse", "It collapsed in June.")
        warn("bound of a[1]", "a[1] is on its bound.")
        warn("bound of a[2]", "a[2] is on its bound.")
    with held_warnings() as again:  # as from a worker, and through an outer call
        release(pickle.loads(pickle.dumps(held)))
    assert warned(lambda: release(again + held)) == [
        "It collapsed in May.",
        "a[1] is on its bound.",
        "a[2] is on its bound.",
    ]


def test_other_warnings_keep_their_class():
    with held_warnings() as held:
        for k in range(3):
            warnings.warn(f"Trouble at {k}.", FutureWarning, stacklevel=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        release(held)
    assert [(str(w.message), w.category) for w in caught] == [
        ("Trouble at 0.", FutureWarning)
    ]
