"""A Tobit beside the two-part model, its distances, and its robust intervals."""

import pickle

import numpy as np
import pytest

import jaxroy as jr


def state(fit, check):
    return next(finding.state for finding in fit.findings if finding.check == check)


def test_it_shows_the_two_part_slopes_and_warns_when_they_differ():
    table = jr.simulate("hurdle", n=2000, errors="gamma")
    with pytest.warns(jr.JaxroyWarning, match=r"two decisions.*x1.*jr.hurdle"):
        fit = jr.sample(jr.tobit(table.assign(y=table.y + 3), "y ~ x1 + x2", lower=3), draws=500)
    found, hurdle = jr.effects(fit), jr.effects(jr.sample(jr.hurdle(table, "y ~ x1 + x2")))
    for kind in ("marginal", "participation"):
        beside, own = found.loc[f"{kind}_two_part[x1]"], hurdle.loc[f"{kind}[x1]"]
        assert beside["mean"] == pytest.approx(own["mean"], abs=0.05 * own.sd)
        assert beside.sd == pytest.approx(own.sd, rel=0.08)
    assert jr.effects(pickle.loads(pickle.dumps(fit))).equals(found)


def test_one_decision_passes_under_limits_that_vary():
    table = jr.simulate("tobit", n=2000, lower=0, upper=2, spread=1)
    fit = jr.sample(jr.tobit(table, **table.attrs["model"]), draws=500)
    found, truth = jr.effects(fit, terms="x1"), table.attrs["truth"]
    assert state(fit, "One decision") == "passed" and not fit.model.survey.robust
    above_lower = truth["participation[x1]"] + truth["at_upper[x1]"]
    assert found["mean"]["participation_two_part[x1]"] == pytest.approx(above_lower, abs=0.025)


def test_intervals_are_robust_unless_the_exact_posterior_is_asked_for():
    rng = np.random.default_rng(0)
    table = jr.simulate("tobit", n=2000)
    table["y"] = np.maximum(4 + table.x1 + np.abs(table.x1) * rng.normal(size=2000), 0)
    plain = jr.sample(jr.tobit(table, "y ~ x1"), draws=500)
    with pytest.warns(jr.JaxroyWarning, match="too narrow"):
        exact = jr.sample(jr.tobit(table, "y ~ x1", robust=False), draws=500)
    np.testing.assert_array_equal(plain.unadjusted.draws["beta"], exact.draws["beta"])
    assert jr.summary(plain).sd["beta[x1]"] / jr.summary(exact).sd["beta[x1]"] == pytest.approx(3**0.5, rel=0.15)
    assert jr.evidence(plain).equals(jr.evidence(exact))


def test_a_sandwich_leaves_an_estimated_threshold_alone():
    """The smallest sale bounds it, so its scores say nothing: adjusted, its 95% interval covered 77% of the time."""
    table = jr.simulate("tobit", n=300, threshold=0.5)
    fit = jr.sample(jr.tobit(table, "y ~ x1 + x2", threshold="estimate"), draws=250)
    np.testing.assert_array_equal(fit.draws["threshold"], fit.unadjusted.draws["threshold"])
    assert not np.allclose(fit.draws["beta"], fit.unadjusted.draws["beta"])


def test_distances_are_for_quantities_and_say_when_they_leave_the_data(mroz_fit, holloway_fit):
    found = jr.effects(holloway_fit).filter(like="distance", axis=0)
    assert len(found) == 5 and "distance[mirti]" not in found.index
    notes = jr.effects(mroz_fit, terms=["educ", "exper", "expersq", "nwifeinc"]).note
    assert "distance[expersq]" not in notes
    assert "outside the range" in notes["distance[educ]"] and "outside the range" not in notes["distance[exper]"]
