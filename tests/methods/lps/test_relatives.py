"""Kinship, genotype coding and linked SNPs, on simulated families."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize_scalar

import lbp_cvx as lc


def families(seed=0, n_families=40, size=10, n_snps=60):
    """Sibs, and a trait of which half comes from 200 SNPs that were not typed."""
    rng, total = np.random.default_rng(seed), n_snps + 200
    parents = (rng.random((n_families, 1, 2, 2, total)) < rng.uniform(0.2, 0.8, total)).repeat(size, axis=1)
    picks = rng.integers(0, 2, (n_families, size, 2, 1, total))
    calls = np.take_along_axis(parents, picks, 3).sum(axis=(2, 3)).reshape(-1, total)
    polygenic = calls[:, n_snps:] @ rng.normal(size=200)
    return pd.DataFrame(calls[:, :n_snps]).add_prefix("s"), rng.normal(1.3 * polygenic / polygenic.std()), rng


def search(estimator=lc.LPSRegressor, **options):
    return estimator(**{"coding": "genotype", "max_order": 2, "kinship": True} | options)


def test_heritability_and_single_snps_are_those_of_a_dense_mixed_model():
    X, y, rng = families()
    K, age = np.kron(np.eye(40), np.ones((10, 10))) / 2 + np.eye(400) / 2, rng.normal(size=400)
    model, fixed = search(kinship=K, adjust=["age"]).fit(X.assign(age=age), y), sm.add_constant(age)
    K /= K.diagonal().mean() - K.mean()

    def deviance(h):
        V = h * K + (1 - h) * np.eye(400)
        known = np.linalg.slogdet(fixed.T @ np.linalg.solve(V, fixed))[1]
        return np.linalg.slogdet(V)[1] + known + 398 * np.log(sm.GLS(y, fixed, V).fit().ssr)

    h = minimize_scalar(deviance, bounds=(0, 1), method="bounded").x
    assert model.heritability_ == pytest.approx(h, abs=5e-3)
    peers = [sm.GLS(y, np.column_stack([fixed, X[s]]), h * K + (1 - h) * np.eye(400)).fit() for s in X.columns[:4]]
    np.testing.assert_allclose(model.markers_["p_value"][:4], [peer.pvalues[-1] for peer in peers], rtol=0.02)


@pytest.mark.parametrize("is_binary", [False, True])
def test_kinship_keeps_a_planted_pair_and_no_pattern_that_marks_families(is_binary):
    estimator, false = lc.LPSClassifier if is_binary else lc.LPSRegressor, []
    for seed in range(3):
        X, y, _ = families(seed, 24, 20)
        a, b = X.columns[((X >= 1).mean() - 0.65).abs().argsort()[:2].sort_values()]
        y = y + 2.5 * ((X[a] >= 1) & (X[b] >= 1))
        models = [search(estimator, kinship=own).fit(X, y > y.mean() if is_binary else y) for own in (True, False)]
        assert f"{a}>=1:{b}>=1" in models[0].selected_
        false.append([len(model.selected_) - 1 for model in models])
    assert np.sum(false, axis=0)[0] == 0 and np.sum(false, axis=0)[1] >= 2


def test_kinship_goes_with_the_other_options(tmp_path):
    X, y, _ = families()
    y = y + 3 * (X.s1 >= 1) * (X.s2 <= 1)
    model = search(holdout=0.3, kinship=np.cov(X - X.mean())).fit(X, y)
    assert model.selected_ == ["s1>=1:s2<=1"] and "heritability" in str(model.summary())
    assert model.scramble(X, y, n_permutations=2).to_numpy().sum() == 0
    assert model.stability(X, y, n_subsamples=2)["s1>=1:s2<=1"] == 1
    model.save(tmp_path / "model.json")
    assert (tmp_path / "model.json").stat().st_size < 100_000
    np.testing.assert_array_equal(lc.load(tmp_path / "model.json").predict(X), model.predict(X))
    problem = search().fit(X.iloc[:150, :4], y[:150]).problem(X.iloc[:150, :4], y[:150])
    assert problem.value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


def test_a_bad_kinship_is_refused_by_name():
    X, y, _ = families(n_families=5)
    X.index = [f"m{k}" for k in range(50)]
    good = pd.DataFrame(np.eye(50) + np.kron(np.eye(5), np.ones((10, 10))), X.index, X.index)
    bad = {
        "has shape": good[1:],
        "labelled": good.iloc[::-1, ::-1],
        "semidefinite": good - 1.5 * np.eye(50),
        "symmetric": np.triu(good),
    }
    for message, kinship in bad.items():
        with pytest.raises(ValueError, match=f"kinship.*{message}"):
            search(kinship=kinship).fit(X, y)


def test_only_relatives_get_the_mixed_model(recwarn):
    X, y, rng = families(n_families=12, size=25)
    model = lc.LPSRegressor(max_order=1)
    assert not hasattr(model.fit(X.apply(rng.permutation), y), "heritability_")
    assert model.fit(X, y).heritability_ == search(max_order=1).fit(X, y).heritability_
    assert "genotypes show relatives" in str(model.summary()) and not recwarn
    assert not hasattr(model.set_params(kinship=False).fit(X, y), "heritability_")


def test_pairs_of_sibs_show_but_one_linked_region_and_ratings_do_not():
    X, y, rng = families(n_families=150, size=2, n_snps=600)
    assert hasattr(search(max_order=1, kinship=None).fit(X, y), "heritability_")
    region = pd.DataFrame(rng.integers(0, 2, (6, 30))[rng.integers(0, 6, (2, 300))].sum(axis=0)).add_prefix("s")
    region.attrs["snps"] = {name: ("6", 1000 * (k + 1), "A", "G") for k, name in enumerate(region)}
    assert not hasattr(search(max_order=1, kinship=None).fit(region, y), "heritability_")
    trait = rng.normal(size=(300, 1))
    cut = np.digitize(rng.normal(trait, size=(300, 24)), [-0.5, 0.5])
    for ratings in (cut, rng.binomial(2, 1 / (1 + np.exp(-0.7 * trait)), (300, 30))):
        with pytest.warns(UserWarning, match="If the columns of 0, 1 and 2 are genotypes"):
            assert not hasattr(lc.LPSRegressor(max_order=1).fit(ratings, y), "heritability_")


@pytest.mark.parametrize("centimorgans", [40, 80, 160])
def test_one_chromosome_of_a_cross_is_no_family(centimorgans):
    rng = np.random.default_rng(0)
    crossovers = rng.random((2, 300, 40)) < np.append(0.5, np.full(39, centimorgans / 4000))
    X = (crossovers.cumsum(axis=2) % 2).sum(axis=0)
    model = search(max_order=1, kinship=None).fit(X, rng.normal(X[:, 20]))
    assert model.get_support()[19:22].any() and not hasattr(model, "heritability_")


@pytest.mark.parametrize("outcome", ["survival", "classes", "ordinal", "constrained"])
def test_relatives_are_allowed_for_in_any_model(outcome):
    X, liability, _ = families(1, 10, 20)
    liability = liability + 3.0 * (X.s1 >= X.s1.median())
    estimator, y, options = {
        "survival": (lc.LPSSurvival, {"time": np.exp(-liability), "event": np.ones(200, bool)}, {}),
        "classes": (lc.LPSClassifier, pd.qcut(liability, 3, labels=False), {}),
        "ordinal": (lc.LPSClassifier, pd.qcut(liability, 4, labels=False), {"family": "ordinal"}),
        "constrained": (lc.LPSRegressor, liability, {"constraints": lambda p: p.coef >= 0}),
    }[outcome]
    model = search(estimator, kinship=None, max_order=1 + (outcome == "survival"), **options).fit(X, y)
    assert "Allows for kinship" in str(model.summary())
    assert model.get_feature_names_out().tolist() == ["s1"]


def test_a_locus_that_its_own_chromosome_hides_is_found():
    """The first chromosome is one block of linked SNPs, so the kinship takes up much of a locus there."""
    with_places = without = 0
    for seed in range(4):
        X, y, rng = families(seed, n_snps=200)
        X.iloc[:, 1:20] = np.where(rng.random((400, 19)) < 0.03, 1, X[["s0"]])
        model, y = search(max_order=1), y + 0.7 * X.s0 / X.s0.std()
        without += model.fit(X, y).get_support()[:20].any()
        X.attrs["snps"] = {name: (str(1 + k // 20), 1 + k, "A", "G") for k, name in enumerate(X)}
        with_places += model.fit(X, y).get_support()[:20].any()
        assert not model.get_support()[20:].any()
    assert with_places >= 3 and without <= 1


@pytest.mark.parametrize("n_snps", [8, 100])
def test_an_additive_effect_is_one_term_whichever_allele_is_counted(n_snps):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.binomial(2, 0.4, (900, n_snps))).add_prefix("s")
    y, swapped = (
        rng.normal(0.7 * X.s0 + (X.s1 == 2) + 1.5 * (X.s2 == 0) * (X.s3 >= 1)),
        X.assign(**(2 - X.iloc[:, ::2])),
    )
    one, other = (search(kinship=None).fit(own, y) for own in (X, swapped))
    assert set(one.selected_) == {"s0", "s1=2", "s2=0:s3>=1"} and set(other.selected_) == {
        "(2-s0)",
        "s1=2",
        "s2=2:s3>=1",
    }
    np.testing.assert_allclose(one.predict(X), other.predict(swapped), atol=1e-9)


def test_neighbours_that_stand_in_for_an_untyped_variant_are_flagged():
    rng = np.random.default_rng(0)
    haplotypes = np.array([[0, 0, 0], [1, 1, 1], [1, 0, 0], [0, 1, 0]])[
        rng.choice(4, (2, 3000), p=[0.5, 0.2, 0.15, 0.15])
    ].sum(axis=0)
    X = pd.DataFrame(np.column_stack([haplotypes[:, :2], rng.binomial(2, 0.3, (3000, 2))]), columns=list("abcd"))
    model = search(kinship=None).fit(X, rng.normal(1.0 * (haplotypes[:, 2] > 0) + (X.c >= 1) * (X.d >= 1)))
    assert model.patterns_["linked"][["a>=1:b>=1", "c>=1:d>=1"]].tolist() == [True, False]
    assert "no epistasis: a>=1:b>=1" in str(model.summary())
    assert {"--", "-"} <= {line.get_linestyle() for line in lc.plot.genome(model).lines}
