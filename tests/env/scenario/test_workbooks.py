import zipfile

import pytest

from dos_power_env import InputError, Scenario, Trace

SCHEMAS = "http://schemas.openxmlformats.org"
MAIN = f'xmlns="{SCHEMAS}/spreadsheetml/2006/main"'
LINKS = f"{SCHEMAS}/officeDocument/2006/relationships"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cell(address, value):
    """A number, text, or a pair of the cell's type and its XML."""
    if isinstance(value, str):
        value = "inlineStr", f"<is><t>{value}</t></is>"
    kind, content = value if isinstance(value, tuple) else ("n", f"<v>{value}</v>")
    return f'<c r="{address}" t="{kind}">{content}</c>'


def sheet(rows, columns="ABCDE", top=1):
    """The XML of some rows, where None is a blank cell."""
    text = ""
    for number, row in enumerate(rows, start=top):
        cells = [
            cell(f"{x}{number}", value) for x, value in zip(columns, row, strict=False) if value is not None
        ]
        text += f'<row r="{number}">{"".join(cells)}</row>'
    return text


def write_book(path="b.xlsx", strings=(), **sheets):
    """A workbook whose sheets all declare the largest range there is."""
    listed = "".join(
        f'<sheet name="{name}" sheetId="{i + 1}" r:id="{name}"/>' for i, name in enumerate(sheets)
    )
    links = "".join(
        f'<Relationship Id="{x}" Type="{LINKS}/worksheet" Target="worksheets/{x}.xml"/>' for x in sheets
    )
    root = f'<Relationship Id="r" Type="{LINKS}/officeDocument" Target="xl/workbook.xml"/>'
    relationships = f'<Relationships xmlns="{SCHEMAS}/package/2006/relationships">{{}}</Relationships>'
    shared = "".join(f"<si><t>{text}</t></si>" for text in strings)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("_rels/.rels", relationships.format(root))
        book.writestr(
            "xl/workbook.xml", f'<workbook {MAIN} xmlns:r="{LINKS}"><sheets>{listed}</sheets></workbook>'
        )
        book.writestr("xl/_rels/workbook.xml.rels", relationships.format(links))
        book.writestr("xl/sharedStrings.xml", f"<sst {MAIN}>{shared}</sst>")
        for name, rows in sheets.items():
            content = f'<dimension ref="A1:XFD1048576"/><sheetData>{rows}</sheetData>'
            book.writestr(f"xl/worksheets/{name}.xml", f"<worksheet {MAIN}>{content}</worksheet>")


def test_matrices_by_sheet():
    third = "n", f"<f>1/3</f><v>{1 / 3}</v>"
    A = sheet([["State matrix"]]) + sheet(
        [[None, "x", "v"], ["x", 1.25, third], ["v", "−0.5", 0.75]], "CDE", 3
    )
    write_book(Notes=sheet([["by me"]]), A=A, Input=sheet([[0], [1]]))
    s = Scenario.load(A="b.xlsx", B="b.xlsx:input", W=0.01, X0=0.1)
    assert (s.A.tolist(), s.B.tolist()) == ([[1.25, 1 / 3], [-0.5, 0.75]], [[0], [1]])
    with pytest.raises(InputError, match="several sheets: A, Input"):
        Scenario.load(Q="b.xlsx")
    with pytest.raises(InputError, match=r"no sheet 'Q'\. It has: Notes, A, Input"):
        Scenario.load(Q="b.xlsx:Q")


@pytest.mark.parametrize("column", ["power", 2])
def test_a_trace_keeps_the_sheets_column_numbers(column):
    rows = [["t", ("s", "<v>0</v>"), "other"], [0, 1.5, 7], [1, 2, 8]]
    write_book(strings=["Power"], Notes=sheet([["by me"]]), Log=sheet(rows, "BCD"))
    assert Trace("b.xlsx", column=column).powers.tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[("e", "<f>1/0</f><v>#DIV/0!</v>")], [1], [2]], "Log, line 1: '#DIV/0!'"),
        ([[1], [2], [("e", "<v>#REF!</v>")]], "line 3: '#REF!'"),
        ([[("n", "<f>1+1</f><v></v>")], [1], [2]], "line 1: '=formula with no saved value'"),
        ([[1], [None], [2]], "1 empty cells, the first at slot 2"),
        ([[1], [("b", "<v>1</v>")]], "line 2: 'True'"),
        ([["text"]], "holds no numbers"),
    ],
)
def test_no_faulty_cell_is_passed_over(rows, message):
    write_book(Log=sheet(rows))
    with pytest.raises(InputError, match=message):
        Trace("b.xlsx")


@pytest.mark.parametrize(("format_id", "rates"), [(0, [90, 5]), (10, [0.9, 0.05]), (164, [0.9, 0.05])])
def test_cells_shown_as_percentages_are_not_divided_again(format_id, rates):
    rows = sheet([["SNR", "PER"], ["dB", "%"], [3, rates[0]], [6, rates[1]]])
    write_book(Link=rows.replace('<c r="B', '<c s="1" r="B'))
    with zipfile.ZipFile("b.xlsx", "a") as book:
        formats = '<numFmts><numFmt numFmtId="164" formatCode="0.0%"/></numFmts>'
        styles = f'<cellXfs><xf numFmtId="0"/><xf numFmtId="{format_id}"/></cellXfs>'
        book.writestr("xl/styles.xml", f"<styleSheet {MAIN}>{formats}{styles}</styleSheet>")
    s = Scenario(channel={"kind": "table", "file": "b.xlsx", "unit": "dB"})
    assert s.channel.to_dict()["drop"] == [0.9, 0.05]
    with pytest.raises(InputError, match="decibels"):
        Scenario(channel={"kind": "table", "file": "b.xlsx"})


def test_a_far_cell_is_refused_and_a_far_format_is_not():
    write_book(Log=sheet([[1], [2]]) + sheet([[3]], ["XFD"], 1_048_576))
    with pytest.raises(InputError, match=r"span 1,048,576 rows and 16,384 columns.*limit of 100 MB"):
        Trace("b.xlsx")
    write_book(Log=sheet([[1], [2]]) + '<row r="1048576"><c r="XFD1048576" s="0"/></row>')
    assert Trace("b.xlsx").powers.tolist() == [1, 2]


def test_compressed_and_repeated_content_counts_towards_the_limit():
    write_book("long.xlsx", Log=sheet([[1]]) + " " * 10**8)
    write_book("repeated.xlsx", strings=["x" * 30_000], Log=sheet([[("s", "<v>0</v>"), 1]] * 4_000))
    for name in ("long.xlsx", "repeated.xlsx"):
        with pytest.raises(InputError, match="limit of 100 MB"):
            Trace(name)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("b.xlsx", b"1\n2\n", r"not a readable \.xlsx file"),
        ("b.xlsx", b"\xd0\xcf\x11\xe0", "password"),
        ("b.xls", b"\xd0\xcf\x11\xe0", r"Save it as \.xlsx"),
    ],
)
def test_other_files_name_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        Trace(name)
