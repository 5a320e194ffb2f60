"""Writing a report's folder."""

import base64
import json
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from panel_eiv._version import __version__
from panel_eiv.core.files import PathLike, import_extra, write_file
from panel_eiv.reporting import findings
from panel_eiv.reporting.content import ReportContent
from panel_eiv.reporting.figures.canvas import drawn, saved
from panel_eiv.reporting.formats.delimited import to_csv
from panel_eiv.reporting.formats.excel import to_excel
from panel_eiv.reporting.formats.html import TABLE_CSS, to_html
from panel_eiv.reporting.formats.latex import to_latex, to_latex_document
from panel_eiv.reporting.formats.markdown import to_markdown
from panel_eiv.reporting.formats.typst import to_typst_data
from panel_eiv.reporting.formats.word import to_word
from panel_eiv.reporting.outline import Exhibit, Section, exhibits_of, outline
from panel_eiv.reporting.paging import side_pieces
from panel_eiv.reporting.records import estimates_csv, hypothesis_tests_csv
from panel_eiv.reporting.study import Study
from panel_eiv.reporting.style import ReportStyle, optional_formats

_TEMPLATES = resources.files("panel_eiv.reporting") / "templates"


class _Folder:
    """Writes files, and remembers what each holds."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.described: dict[str, str] = {}

    def write(self, name: str, content: str | bytes, description: str) -> None:
        data = content.encode(errors="replace") if isinstance(content, str) else content
        write_file(self.path / name, data)
        self.described[name] = description


def write_report(content: ReportContent, style: ReportStyle, folder: PathLike) -> dict[str, str]:
    """Write the report, its tables and its figures. Returns what each file holds, by its path."""
    formats, skipped = optional_formats(style)
    study = Study(content, style)
    sections = outline(study)
    exhibits = exhibits_of(sections)
    out = _Folder(Path(folder))
    out.write("estimates.csv", estimates_csv(study), "Every fit's coefficients, at full precision")
    out.write("tests.csv", hypothesis_tests_csv(study), "Every test, at full precision")
    _write_tables(out, exhibits, formats)
    pictures = {}
    for exhibit in exhibits:
        if exhibit.drawing is not None:
            png, pdf = saved(drawn(exhibit.drawing, exhibit.banner))
            for suffix, data in (("png", png), ("pdf", pdf)):
                out.write(f"{exhibit.stem}.{suffix}", data, f"{exhibit.number}. {exhibit.title}")
            pictures[exhibit.stem] = base64.b64encode(png).decode()
    front = {
        "title": content.title,
        "description": content.description,
        "source": content.source,
        "synthetic": content.synthetic,
        "tally": findings.tally(study.entries, "the study's"),
        "reading": findings.READING,
        "version": __version__,
    }
    if "pdf" in formats:
        out.write("report.pdf", _pdf(front, sections, out.path), "The report, for printing")
    wholes = [name for name in out.described if "/" not in name or "/all-tables." in name]
    page = _page(front | {"skipped": skipped, "files": wholes}, sections, pictures)
    out.write("report.html", page, "The report: one self-contained page")
    return dict(sorted(out.described.items(), key=lambda item: "/" in item[0]))


def _write_tables(out: _Folder, exhibits: Sequence[Exhibit], formats: Sequence[str]) -> None:
    tables = {}
    for exhibit in exhibits:
        if (table := exhibit.table) is not None:
            name = exhibit.stem.removeprefix("tables/")
            tables[name] = table
            texts = {
                "tex": to_latex(table, f"tab:{name}"),
                "md": to_markdown(table),
                "csv": to_csv(table),
            }
            for suffix, text in texts.items():
                out.write(f"{exhibit.stem}.{suffix}", text, f"{exhibit.number}. {exhibit.title}")
    if not tables:
        return
    out.write("tables/all-tables.tex", to_latex_document(tables), "A LaTeX document of every table")
    if "excel" in formats:
        out.write("tables/all-tables.xlsx", to_excel(tables), "Every table, one to a sheet")
    if "word" in formats:
        out.write("tables/all-tables.docx", to_word([*tables.values()]), "Every table, for Word")


def _page(
    front: Mapping[str, Any], sections: Sequence[Section], pictures: Mapping[str, str]
) -> str:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    template = environment.from_string((_TEMPLATES / "report.html").read_text(encoding="utf-8"))
    return template.render(
        **front,
        sections=sections,
        pictures=pictures,
        table_css=TABLE_CSS,
        to_html=to_html,
        side_pieces=side_pieces,
    )


def _pdf(front: Mapping[str, Any], sections: Sequence[Section], folder: Path) -> bytes:
    """The content reaches the template as JSON, so none of it can be read as markup."""
    typst = import_extra("typst", "pdf", "Writing the report as PDF")

    def described(section: Section, exhibit: Exhibit) -> dict[str, Any]:
        names = ("stem", "number", "title", "caption")
        table = to_typst_data(shown) if (shown := section.shown(exhibit)) else None
        return {name: getattr(exhibit, name) for name in names} | {"table": table}

    parts = [
        {
            "title": section.title,
            "introduction": section.introduction,
            "sentences": [*section.sentences],
            "cautions": [*section.cautions],
            "lead": [described(section, exhibit) for exhibit in section.lead],
            "exhibits": [described(section, exhibit) for exhibit in section.exhibits],
        }
        for section in sections
    ]
    data = json.dumps({**front, "sections": parts}, ensure_ascii=False)
    return typst.compile(
        (_TEMPLATES / "report.typ").read_bytes(),
        root=str(folder.resolve()),
        sys_inputs={"report": data.encode(errors="replace").decode()},
        # The built-in typefaces cover Latin, Greek and Cyrillic; other scripts need the machine's.
        ignore_system_fonts=all(c < "\u0530" or "\u2000" <= c < "\u2300" for c in set(data)),
    )
