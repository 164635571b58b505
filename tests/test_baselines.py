import numpy as np
import pytest
from scipy import integrate, stats

from seqsql import InputError, baselines
from seqsql.baselines import Estimate


def rate(n, conversions):
    mean = np.divide(conversions, n)
    return Estimate(np.asarray(n), mean, mean * (1 - mean))


def null_runs(looks, runs):
    n = np.broadcast_to(looks, (runs, len(looks)))
    counts = np.random.default_rng(0).binomial(np.diff(looks, prepend=0), 0.3, (2, *n.shape)).cumsum(-1)
    return rate(n, counts[0]), rate(n, counts[1])


def test_the_z_statistic_is_students_pooled_one():
    a, b = np.random.default_rng(0).lognormal(size=(2, 90))
    found = baselines.z_test(Estimate(40, a[:40].mean(), a[:40].var()), Estimate(90, b.mean(), b.var()))
    assert found.statistic == pytest.approx(stats.ttest_ind(b, a[:40]).statistic)
    assert found.threshold == pytest.approx(1.959964)


def test_peeking_inflates_the_error_as_armitage_tabulated():
    # Armitage, McPherson and Rowe (1969): 1, 2, 5, 10 and 20 looks at the 5% level.
    stopped = baselines.z_test(*null_runs(1000 * np.arange(1, 21), 20_000)).stopped.mean(0)
    assert stopped[[0, 1, 4, 9, 19]] == pytest.approx([0.05, 0.083, 0.142, 0.193, 0.248], abs=0.008)


def test_lan_demets_boundaries_are_the_published_ones():
    found = baselines.lan_demets(*null_runs(100 * np.arange(1, 6), 1))
    assert found.threshold == pytest.approx([2.4380, 2.4268, 2.4101, 2.3966, 2.3859], abs=1.5e-4)


def test_lan_demets_spends_alpha_on_schedule_at_uneven_looks():
    fractions = np.array([0.1, 0.15, 0.6, 0.61, 1])
    arms = null_runs((10_000 * fractions).astype(int), 100_000)
    stopped = baselines.lan_demets(*arms, fractions=fractions, alpha=0.1).stopped.mean(0)
    assert stopped == pytest.approx(0.1 * np.log(1 + (np.e - 1) * fractions), abs=0.003)


def test_msprt_is_the_likelihood_ratio_averaged_over_a_normal_mixture():
    control, arm = Estimate(500, 1.0, 4.0), Estimate(300, 1.4, 4.0)
    error = np.sqrt(4 * 800 / 798 * (1 / 500 + 1 / 300))

    def ratio(distance):
        mixed = integrate.quad(
            lambda t: stats.norm.pdf(distance, t, error) * stats.norm.pdf(t, 0, 0.3), -3, 3
        )
        return mixed[0] / stats.norm.pdf(distance, 0, error)

    found = baselines.msprt(control, arm, rho2=0.09)
    assert np.exp(found.statistic) == pytest.approx(ratio(0.4))
    assert [ratio(0.4 - found.lower), ratio(0.4 - found.upper)] == pytest.approx([20, 20])
    assert found.stop == (ratio(0.4) >= 20)


@pytest.mark.parametrize(
    "counts",
    [
        (10, 0, 12, 3),
        (40, 39, 2000, 1900),
        (5000, 3, 300, 1),
        (990, 98, 990, 130),
        (1000, 100, 1000, 130),
        (90_000, 1100, 9000, 100),
    ],
)
def test_expected_loss_is_the_integral_over_both_posteriors(counts):
    n0, c0, n1, c1 = counts
    worse, better = sorted(
        [stats.beta(1 + c0, 1 + n0 - c0), stats.beta(1 + c1, 1 + n1 - c1)], key=lambda b: b.mean()
    )
    # E max(X - Y, 0) is the integral of P(Y < t < X).
    t = np.linspace(0, 1, 40_001)
    expected = integrate.trapezoid(better.cdf(t) * worse.sf(t), t)
    for arms in ((rate(n0, c0), rate(n1, c1)), (rate(n1, c1), rate(n0, c0))):
        found = baselines.expected_loss(*arms)
        assert found.statistic == pytest.approx(expected, rel=1e-3)
        assert found.stop == (expected < 1e-4)


def test_the_bayes_factor_is_a_ratio_of_marginal_likelihoods():
    def marginal(*arms):
        def density(p):
            return stats.beta.pdf(p, 2, 5) * np.prod([stats.binom.pmf(c, n, p) for n, c in arms])

        return integrate.quad(density, 0, 1, epsabs=0)[0]

    expected = marginal((50, 5)) * marginal((60, 25)) / marginal((50, 5), (60, 25))
    found = baselines.bayes_factor(rate(50, 5), rate(60, 25), prior=(2, 5))
    assert np.exp(found.statistic) == pytest.approx(expected)
    assert found.stop and expected > 20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["z_test", "lan_demets", "msprt", "expected_loss", "bayes_factor"])
def test_no_rule_stops_on_an_empty_or_constant_arm(name):
    arm = Estimate([0, 1, 50], [np.nan, 0, 0], [np.nan, 0, 0])
    assert not getattr(baselines, name)(arm, arm).stop.any()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("z_test", {"alpha": 5}, "between 0 and 1"),
        ("msprt", {"rho2": 0}, "rho2 should be a positive"),
        ("lan_demets", {"fractions": [0.5, 1.5]}, "at most 1"),
        ("lan_demets", {"fractions": [1]}, "each of the 2 looks"),
        ("expected_loss", {"prior": (0, 0)}, "at least 0.5"),
        ("bayes_factor", {}, "0s and 1s"),
    ],
)
def test_bad_input_is_refused(name, options, message):
    arm = Estimate([10, 20], [0.5, 0.5], [3.0, 3.0])
    with pytest.raises(InputError, match=message):
        getattr(baselines, name)(arm, arm, **options)
