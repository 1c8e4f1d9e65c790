"""Which method `auto` ends with on a wide graph, where the interior-point method is dear."""

from numpy.testing import assert_allclose

from benchmarks.mesh import CASES, measure


def test_dual_cg_is_given_time_to_cross_a_plateau():
    plan = measure(2500, *CASES["active"][:2], "auto")[0]
    assert (plan.status, plan.method) == ("solved", "dg-fast")
    assert_allclose(plan.cost, 77638.719, rtol=1e-6)  # as the interior-point method finds


def test_diverging_multipliers_hand_over_at_the_first_review():
    plan = measure(400, *CASES["infeasible"][:2], "auto")[0]
    assert plan.status == "infeasible" and plan.iterations < 60
