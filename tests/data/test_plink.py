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
        (".fam", lambda data: b""),
        (".bim", lambda data: data[:-6]),
    ],
)
def test_a_truncated_or_mismatched_file_is_refused(study, suffix, damage):
    file = study[0].with_suffix(suffix)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ValueError, match="damaged or does not match"):
        lc.read_plink(study[0])


@pytest.mark.parametrize("extra", [1, 2, 3])
def test_padding_is_never_read_as_people(tmp_path, extra):
    calls = np.random.default_rng(0).binomial(2, 0.3, (101, 50)).astype(np.float32)
    to_bed(tmp_path / "a.bed", calls)
    with (tmp_path / "a.fam").open("a") as file:
        file.write("0 extra 0 0 0 0\n" * extra)
    with pytest.raises(ValueError, match=f"fewer than the {101 + extra} people"):
        lc.read_plink(tmp_path / "a")


def test_a_last_person_with_a_shared_homozygous_haplotype_is_real(tmp_path):
    calls = np.tile(np.float32([[0], [2], [1], [0], [0], [2]]), 80)
    to_bed(tmp_path / "a.bed", calls)
    np.testing.assert_array_equal(lc.read_plink(tmp_path / "a"), calls)


@pytest.mark.parametrize(
    "retype",
    [
        lambda text: text.replace("\t", "  "),
        lambda text: text.replace(" ", "\t"),
        lambda text: "\ufeff" + text.replace("\n", "\r\n") + "\r\n",
    ],
)
def test_the_text_files_may_be_laid_out_as_plink_allows(tmp_path, retype):
    calls, names, people = np.float32([[0, 1], [2, 1]]), ["rs1#2", "NA"], ["007", "#b"]
    to_bed(tmp_path / "a.bed", calls, properties={"sid": names, "iid": people})
    for file in (tmp_path / "a.bim", tmp_path / "a.fam"):
        file.write_bytes(retype(file.read_text()).encode())
    expected = {"index": people, "columns": names, "data": calls.tolist()}
    assert lc.read_plink(tmp_path / "a").to_dict("split") == expected


def test_a_snp_without_calls_is_named(tmp_path):
    to_bed(tmp_path / "a.bed", np.array([[1, np.nan], [2, np.nan]]), properties={"sid": ["rs1", "rs2"]})
    with pytest.warns(UserWarning, match="no call at all.*rs2"):
        assert lc.read_plink(tmp_path / "a")["rs2"].tolist() == [0, 0]


def test_an_absent_file_is_named(study):
    study[0].with_suffix(".fam").unlink()
    with pytest.raises(FileNotFoundError, match=r"chr\.1\.fam"):
        lc.read_plink(study[0])


@pytest.mark.parametrize("separator", [" ", "\t\t", " \t "])
@pytest.mark.parametrize("by_person", [False, True])
@pytest.mark.parametrize(("encoding", "ending"), [("latin-1", "\n"), ("utf-8", "\r\n")])
def test_any_whitespace_encoding_and_order_of_calls(tmp_path, separator, by_person, encoding, ending):
    calls = np.random.default_rng(1).integers(0, 3, (9, 6))
    to_bed(tmp_path / "a.bed", calls.astype(np.float32), major="individual" if by_person else "SNP")
    people = [f"Zoë\xa0{i}" for i in range(9)]
    for suffix, lines in {
        "fam": [f"f {who} 0 0 1 -9" for who in people],
        "bim": [f"1 s{j} 0 9 A C" for j in range(6)],
    }.items():
        (tmp_path / f"a.{suffix}").write_bytes(ending.join(lines).replace(" ", separator).encode(encoding))
    table = lc.read_plink(tmp_path / "a", encoding=encoding)
    assert (table.to_numpy() == calls).all() and list(table.index) == people and table.columns[5] == "s5"
    with pytest.raises(ValueError, match=r"a\.fam cannot be read with encoding='ascii'"):
        lc.read_plink(tmp_path / "a", encoding="ascii")
