"""Merged cells, error cells, hidden sheets and far stray cells."""

import resource
import subprocess
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlwt

from tests.support.processes import TWINPATH
from twinpath import InputError
from twinpath_common.files.matrix import read_matrix
from twinpath_common.files.workbook import cell_name
from twinpath_controller import load_topology

SAMPLES = Path(__file__).parents[1] / "topology" / "samples"
ROWS = ["source", "destination", "risk"], ["A", "B", "d1"], ["B", "C", None], ["C", "A", "d2"]


def xlsx(path, has_error):
    book = openpyxl.Workbook()
    for row in (["The links"], *ROWS):
        book.active.append(row)
    book.active.merge_cells("A1:C1")
    book.active.merge_cells("C3:C4")
    book.active["C5"] = "#REF!" if has_error else "d2"
    book.save(path)


def xls(path, has_error):
    sheet = (book := xlwt.Workbook()).add_sheet("links", cell_overwrite_ok=True)
    for row, cells in enumerate(ROWS, 1):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    sheet.write_merge(2, 3, 2, 2, "d1")
    if has_error:
        sheet.row(4).set_cell_error(2, 0x17)
    book.save(str(path))


def ods(path, has_error):
    def cell(text, more=""):
        return f'<table:table-cell office:value-type="string" {more}><text:p>{text}</text:p></table:table-cell>'

    error = cell("#REF!", 'office:string-value="" calcext:value-type="error"')
    last = cell("risk"), cell("d1", 'table:number-rows-spanned="2"'), "<table:covered-table-cell/>"
    ends = zip(ROWS, (*last, error if has_error else cell("d2")), strict=True)
    rows = ["<table:table-cell/>", *(cell(row[0]) + cell(row[1]) + end for row, end in ends)]
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    table = f'<table:table table:name="links">{"".join(f"<table:table-row>{row}</table:table-row>" for row in rows)}'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        body = f"<office:body><office:spreadsheet>{table}</table:table></office:spreadsheet></office:body>"
        archive.writestr("content.xml", f"<office:document-content {spaces}>{body}</office:document-content>")


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_a_merged_cell_counts_in_each_row_and_an_error_is_refused(tmp_path, write):
    write(tmp_path / "book", has_error=False)
    assert [link.risks for link in load_topology(tmp_path / "book").links] == [("d1",), ("d1",), ("d2",)]
    write(tmp_path / "book", has_error=True)
    with pytest.raises(InputError, match="the cell C5 holds the error #REF!"):
        load_topology(tmp_path / "book")


def test_the_samples_with_merged_cells_errors_and_a_hidden_sheet():
    assert [link.risks for link in load_topology(SAMPLES / "merged_risk.xlsx").links][:2] == [("d1",), ("d1",)]
    with pytest.raises(InputError, match=r"the cell [CD]\d holds the error"):
        load_topology(SAMPLES / "error_cells.xlsx")
    topology = load_topology(SAMPLES / "hidden_sheet.xlsx")
    assert len(topology.links) == 3 and "is hidden" in topology.warnings[0]


@pytest.mark.parametrize(("name", "cell"), [("stray_cell.xlsx", "BZ1048576"), ("stray_other_sheet.xlsx", "XFD1048576")])
def test_a_far_stray_cell_is_named_where_memory_is_short(name, cell):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))

    command = [*TWINPATH, "topology", "show", SAMPLES / name]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit, check=False)
    assert done.returncode == 2 and f"reaches to the cell {cell}" in done.stderr and "the sheet '" in done.stderr


def test_cells_have_a_spreadsheets_names():
    assert [cell_name(0, column) for column in (0, 25, 26, 701, 702)] == ["A1", "Z1", "AA1", "ZZ1", "AAA1"]


@pytest.mark.parametrize(
    "rows",
    [
        [["source", "destination", "km"], ["A", "B", 5], ["B", "C", "=3*2"]],
        [[None, "A", "B", "C"], ["A", 0, 5, "=3*2"], ["B", 5, 0, 7], ["C", "=3*2", 7, 0]],
    ],
)
def test_a_formula_without_its_result_is_refused(tmp_path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path := tmp_path / "links.xlsx")
    with pytest.raises(InputError, match="#NOT_CALCULATED!"):
        load_topology(path)


def test_traffic_is_read_from_the_sheet_that_is_named_for_it(tmp_path):
    book = openpyxl.Workbook()
    for sheet, column, value in ((book.active, "km", 5), (book.create_sheet("Demands"), "weight", 7)):
        sheet.append(["source", "destination", column])
        sheet.append(["A", "B", value])
    book.save(path := tmp_path / "both.xlsx")
    assert list(read_matrix(str(path), "AB", None, print)[2]) == [7]
