"""Reading CSV files in each encoding that spreadsheets save."""

import random

import pytest

from mocsa_jax.storage.tables import Sheet

WESTERN = ["cost", "Größe", "µm", "T °C", "coût €", "Å", "m²", "£", "š", "ÄÖÜ", "naïve", "œuvre"]
OTHERS = ["温度", "重量", "Δp", "длина", "\N{GREEK SMALL LETTER SIGMA}"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_short_tables_keep_their_names_and_cells(encoding, tmp_path):
    """Those give a detector the least to go by."""
    draw, path = random.Random(0), tmp_path / "runs.csv"
    words = WESTERN if encoding == "cp1252" else WESTERN + OTHERS
    for _ in range(60):
        names = draw.sample(words, draw.randint(1, 4))
        rows = [
            [draw.choice(words), *(f"{draw.uniform(0, 99):.{draw.randint(0, 6)}f}" for _ in names)]
            for _ in range(draw.choice([1, 2, 30]))
        ]
        delimiter, line_end = draw.choice(",;\t"), draw.choice(["\n", "\r\n"])
        lines = [delimiter.join(row) for row in [["label", *names], *rows]]
        path.write_bytes(line_end.join(lines).encode(encoding))
        sheet = Sheet(path, ["label", *names])
        assert sheet.columns == ["label", *names]
        assert [cell.text for cell in sheet.cells("label")] == [row[0] for row in rows]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("remark", ["длина балки", "これはテストです", "लंबाई"])
def test_long_remarks_in_other_scripts_do_not_hide_the_encoding(encoding, remark, tmp_path):
    """In UTF-16, half the bytes of these letters are those of digits or of a tab."""
    path = tmp_path / "runs.csv"
    path.write_bytes(f"x,f,remark\n1,2,{remark * 20}\n".encode(encoding))
    sheet = Sheet(path, ["x", "f"])
    assert sheet.columns == ["x", "f", "remark"]
    assert [cell.text for cell in sheet.cells("remark")] == [remark * 20]


@pytest.mark.parametrize("remark", [b"cut\0", b"cut\0\0", "Ѓ балка".encode("cp1251")])
def test_stray_bytes_in_a_remark_do_not_spoil_the_numbers(remark, tmp_path):
    path = tmp_path / "runs.csv"
    path.write_bytes(b"x,f,remark\n1,2.5," + remark + b"\n")
    sheet = Sheet(path, ["x", "f"])
    assert [sheet.number(cell) for cell in sheet.cells("f")] == [2.5]
