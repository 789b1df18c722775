import numpy as np
import pytest

import tvreliab as tv
from tests.problems.lifetime import LIFETIME
from tests.support import assert_agrees, quietly
from tvreliab.paths.guess import Guess


@pytest.mark.parametrize("factor", [0.3, 3.0])
def test_a_poor_guess_causes_no_bias(factor, monkeypatch):
    fair, asked = Guess.__call__, []

    def poor(guess, features):
        asked.append(len(features))
        return np.minimum(factor * fair(guess, features), 1.0)

    monkeypatch.setattr(Guess, "__call__", poor)
    case = LIFETIME["G1"]
    result = tv.failure_probability(case.model(), case.period, rtol=0.03, seed=1)
    assert_agrees(result, case.true, 0, 0.008)
    assert sum(asked) > 3000


def test_preparing_leaves_most_of_a_small_budget_for_sampling():
    case = LIFETIME["W10"]
    result = quietly(tv.failure_probability, case.model(), 50, max_evaluations=500_000, seed=1)
    assert result.n_evaluations < 600_000
    assert result.std_error < 0.1 * result.pf
    assert_agrees(result, case.true)
