"""Writes small XLSX files."""

import zipfile
from datetime import date
from xml.sax.saxutils import escape

_MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
_RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_PACKAGE = 'xmlns="http://schemas.openxmlformats.org/package/2006/relationships"'


def _cell(reference, value):
    if isinstance(value, str):
        return f'<c r="{reference}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
    if isinstance(value, date):
        return f'<c r="{reference}" s="1"><v>{(value - date(1899, 12, 30)).days}</v></c>'
    return "" if value is None else f'<c r="{reference}"><v>{value!r}</v></c>'


def _sheet(rows, extra_xml):
    body = ""
    for line, row in enumerate(rows, 1):
        cells = "".join(_cell(f"{chr(65 + at)}{line}", value) for at, value in enumerate(row))
        body += f'<row r="{line}">{cells}</row>'
    return f"<worksheet {_MAIN}><sheetData>{body}{extra_xml}</sheetData></worksheet>"


def write_workbook(path, sheets, extra_xml=""):
    """`sheets` maps titles to rows of text, numbers, dates and None."""
    listed = relations = ""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, (title, rows) in enumerate(sheets.items(), 1):
            member = f"worksheets/sheet{number}.xml"
            archive.writestr(f"xl/{member}", _sheet(rows, extra_xml))
            listed += f'<sheet name="{title}" sheetId="{number}" r:id="s{number}"/>'
            relations += f'<Relationship Id="s{number}" Type="{_RELATIONS}/worksheet" Target="{member}"/>'
        book = f'<Relationship Id="b" Type="{_RELATIONS}/officeDocument" Target="xl/workbook.xml"/>'
        styles = '<cellXfs count="2"><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs>'
        listed = f"<sheets>{listed}</sheets>"
        parts = {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": f"<Relationships {_PACKAGE}>{book}</Relationships>",
            "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_RELATIONS}">{listed}</workbook>',
            "xl/_rels/workbook.xml.rels": f"<Relationships {_PACKAGE}>{relations}</Relationships>",
            "xl/styles.xml": f"<styleSheet {_MAIN}>{styles}</styleSheet>",
        }
        for member, xml in parts.items():
            archive.writestr(member, xml)
    return path
