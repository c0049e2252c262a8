import numpy as np
import pytest
from bed_reader import to_bed

import lbp_cvx as lc


@pytest.fixture
def study(tmp_path):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.45, (803, 12)).astype(np.float32)
    to_bed(tmp_path / "chr.1.bed", calls, properties={"sid": [f"rs{j}" for j in range(12)]})
    return (tmp_path / "chr.1.bed", calls, rng.random(803) < 0.1 + 0.7 * (calls[:, 2] == 1) * (calls[:, 7] == 2))


def test_snp_names_reach_the_results(study):
    path, calls, y = study
    X = lc.read_plink(path.with_suffix(""))
    np.testing.assert_array_equal(X, calls)
    assert lc.LPSClassifier().fit(X, y).selected_[0] == "rs2=1:rs7=2"


def test_missing_calls_and_repeated_names(tmp_path):
    calls, path = np.array([[2, 0], [2, 1], [0, 1], [np.nan, 2]]), tmp_path / "a.bed"
    to_bed(path, calls, properties={"sid": [".", "."], "chromosome": ["6", "6"], "bp_position": [10, 20]})
    with pytest.warns(UserWarning, match="1 missing calls in 1 SNPs"):
        assert lc.read_plink(path).to_dict("list") == {"._6_10": [2, 2, 0, 2], "._6_20": [0, 1, 1, 2]}
    np.testing.assert_array_equal(lc.read_plink(path, missing="keep"), calls)
    with pytest.raises(ValueError, match=r"missing calls.*\._6_10"):
        lc.read_plink(path, missing="error")


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        (".bed", lambda data: data[:-5]),
        (".bed", lambda data: b""),
        (".bed", lambda data: b"xyz" + data[3:]),
        (".bim", lambda data: b"".join(data.splitlines(True)[:-1])),
        (".fam", lambda data: b"".join(data.splitlines(True)[:-1])),
        (".fam", lambda data: data + data),
    ],
)
def test_a_truncated_or_mismatched_file_is_refused(study, suffix, damage):
    file = study[0].with_suffix(suffix)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ValueError, match="damaged or does not match"):
        lc.read_plink(study[0])


def test_an_absent_file_is_named(study):
    study[0].with_suffix(".fam").unlink()
    with pytest.raises(FileNotFoundError, match=r"chr\.1\.fam"):
        lc.read_plink(study[0])
