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
