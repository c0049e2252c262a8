"""PLINK's places and alleles, from the file to a prediction. The genotypes are simulated."""

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

import lbp_cvx as lc

CALLS = np.random.default_rng(0).binomial(2, [0.4, 0.5, 0.02, 0.3], (300, 4)).astype("float32")
Y = np.random.default_rng(1).normal(2.0 * (CALLS[:, 0] == 2))


def written(folder, calls=CALLS, names="abcd", first="AAAA", second="GGGG", **more):
    properties = {"sid": list(names), "allele_1": list(first), "allele_2": list(second), **more}
    to_bed(folder / "study.bed", np.ascontiguousarray(calls), properties=properties)
    return folder / "study.bed"


def test_filters_and_what_is_kept(tmp_path):
    calls = CALLS.copy()
    calls[:60, 3] = np.nan
    people = {"fid": np.arange(300) // 3, "iid": np.arange(300) % 3}
    path = written(tmp_path, calls, chromosome=["1", "1", "2", "chrX"], bp_position=[10, 2000, 5, 7], **people)
    cases = [
        ({"region": 1}, "ab"),
        ({"region": ["1:100-2,000", "X"]}, "bd"),
        ({"maf": 0.05}, "abd"),
        ({"max_missing": 0.1}, "abc"),
    ]
    for options, names in cases:
        X = lc.read_plink(path, missing="keep", **options)
        np.testing.assert_array_equal(X, calls[:, ["abcd".index(name) for name in names]])
    assert X.attrs["snps"]["b"] == ("1", 2000, "A", "G") and X.index[4] == "1_1" and X.index.is_unique
    with pytest.raises(ValueError, match="Unknown chromosome '9'"):
        lc.read_plink(path, region=9)


@pytest.mark.parametrize("model", [lc.LPSRegressor(), lc.LPSRegressor(coding="genotype"), lc.COSSORegressor()])
def test_a_saved_model_aligns_a_second_file_or_names_the_snp(model, tmp_path):
    X = lc.read_plink(written(tmp_path))
    model.fit(X, Y).save(tmp_path / "model.json")
    loaded, turned = lc.load(tmp_path / "model.json"), np.column_stack([CALLS[:, 1], 2 - CALLS[:, 0], CALLS[:, 3]])
    for alleles in (("AGA", "GAG"), ("TCT", "CTC")):  # swapped, and also on the other strand
        second = lc.read_plink(written(tmp_path, turned, "baz", *alleles))
        np.testing.assert_array_equal(loaded.predict(second), model.predict(X))
    pd.testing.assert_frame_equal(loaded.transform(second), X[["a"]], check_dtype=False)
    with pytest.raises(ValueError, match="a: A/C for A/G"):
        loaded.predict(lc.read_plink(written(tmp_path, second="CGGG")))
    with pytest.raises(ValueError, match="lacks 'a'"):
        loaded.predict(X.drop(columns="a"))
    with pytest.warns(UserWarning, match="which allele it counts at 'a'"):
        loaded.predict(pd.DataFrame(CALLS, columns=list("abcd")))


def test_a_pattern_is_named_by_its_alleles_in_either_file(tmp_path):
    for calls, alleles in ((CALLS, ("AAAA", "GGGG")), (2 - CALLS, ("GGGG", "AAAA"))):
        assert lc.LPSRegressor(coding="genotype").fit(
            lc.read_plink(written(tmp_path, calls, "abcd", *alleles)), Y
        ).selected_ == ["a[A]=2"]


def read(folder, calls, variants, sex=None, **options):
    """Variants are (chromosome, name, position, counted allele, other allele)."""
    chromosomes, names, positions, first, second = map(list, zip(*variants, strict=True))
    more = {"chromosome": chromosomes, "bp_position": positions} | ({} if sex is None else {"sex": sex})
    return lc.read_plink(written(folder, calls, names, first, second, **more), **options)


SNP, RIVAL = ("1", ".", 50, "A", "G"), ("1", ".", 50, "C", "G")
INSERTION, DELETION = ("1", ".", 50, "AT", "A"), ("1", ".", 50, "A", "AT")


@pytest.mark.parametrize(
    ("first", "second", "columns"),
    [
        ([SNP, RIVAL], [RIVAL, SNP], [1, 0]),
        ([SNP, RIVAL], [SNP], [0]),
        ([SNP], [RIVAL, ("chr01", "rs7", 50, "a", "g")], [1, 0]),
        ([("23", ".", 50, "A", "G")], [("chrX", "X:50", 50, "T", "C")], [0]),
        ([("1", "rs7", 50, "A", "G")], [SNP, ("1", "rs7", 99, "A", "G")], [1, 0]),
        ([INSERTION, DELETION], [DELETION, INSERTION], [1, 0]),
        ([INSERTION, DELETION], [INSERTION], "At 1:50.*insertion or a deletion"),
        ([INSERTION], [DELETION], "At 1:50.*insertion or a deletion"),
        ([SNP], [RIVAL], "C/G for A/G"),
        ([("0", ".", 0, "A", "G")] * 2, [("0", ".", 0, "A", "G")] * 2, [0, 1]),
        ([("0", ".", 0, "A", "G")] * 2 + [SNP], [("0", ".", 0, "A", "G")] * 2, "neither a place nor a name"),
    ],
)
def test_variants_are_matched_by_place_and_alleles(first, second, columns, tmp_path):
    X = read(tmp_path, CALLS[:, : len(first)], first, sex=[2] * 300)
    model = lc.LPSRegressor(coding="genotype", max_order=1).fit(X, Y)
    if isinstance(columns, str):
        with pytest.raises(ValueError, match=columns):
            model.predict(read(tmp_path, CALLS[:, : len(second)], second))
    else:
        other = read(tmp_path, CALLS[:, columns], second, sex=[2] * 300)
        np.testing.assert_array_equal(model.predict(other), model.predict(X))
    assert model.get_support()[0]


@pytest.mark.parametrize("chromosome", ["23", "chrX"])
def test_x_does_not_stand_for_sex(chromosome, tmp_path):
    male = np.arange(300) % 2
    calls = np.where(male[:, None], 2 * (CALLS == 2), CALLS)
    variants = [(chromosome, f"rs{k}", 10**6 * (k + 1), "A", "G") for k in range(4)]
    model, y = lc.LPSRegressor(coding="genotype", max_order=2), np.random.default_rng(0).normal(2.0 * male)
    model.fit(X := read(tmp_path, calls, variants, sex=2 - male, region="X"), y)
    assert not model.selected_ and model.patterns_["coef"]["sex"] == pytest.approx(-2, abs=0.3)
    assert model.predict(X).std() > 0.9
    with pytest.raises(ValueError, match="may only stand for sex"):
        model.fit(read(tmp_path, calls, variants), y)


def test_in_cattle_23_is_an_autosome(tmp_path):
    variants = [(chromosome, chromosome, 5, "A", "G") for chromosome in ("1", "23", "29", "X")]
    assert list(read(tmp_path, CALLS, variants, sex=[1] * 300, region=23)) == ["23"]
    assert list(read(tmp_path, CALLS, variants, sex=[1] * 300, region="X")) == ["X", "sex"]


def test_minus_nine_is_refused_unless_it_is_one_value_among_its_neighbours(tmp_path):
    X, coded = lc.read_plink(written(tmp_path)), np.arange(300) < 9
    for model, y in [(lc.LPSClassifier(), 1 + (Y > 1)), (lc.COSSORegressor(), 170 + Y), (lc.LPSRegressor(), 6 * Y)]:
        with pytest.raises(ValueError, match="y is -9 in 9 rows"):
            model.fit(X, np.where(coded, -9, y))
    with pytest.raises(ValueError, match="'age' is -9"):
        lc.LPSRegressor(adjust=["age"]).fit(X.assign(age=np.where(coded, -9, 50 + Y)), Y)
    assert lc.LPSRegressor(coding="genotype").fit(X, (3 * Y).round() - 9).selected_ == ["a[A]=2"]


def test_a_join_that_loses_the_alleles_is_noticed(tmp_path):
    X = lc.read_plink(written(tmp_path))
    with pytest.warns(UserWarning, match="has lost its SNPs' places and alleles"):
        model = lc.LPSRegressor(coding="genotype").fit(X.join(pd.Series(Y[::-1], X.index, name="age")), Y)
    with pytest.warns(UserWarning, match="did not say which allele it counted at 'a'"):
        model.predict(X.assign(age=0.0))
    with pytest.warns(UserWarning, match="0 is a missing value"):
        lc.LPSClassifier().fit(X, np.digitize(Y, [-1.5, 1]))
