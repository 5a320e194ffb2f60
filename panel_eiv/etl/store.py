"""Writing a panel with its record, and taking that record back."""

import json
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel, ValidationError

from panel_eiv.core.errors import DataError, SpecificationError
from panel_eiv.core.files import PathLike, atomic_path, file_sha256, write_file
from panel_eiv.core.panel import Panel
from panel_eiv.etl.built import FORMAT_VERSION, BuiltPanel, Stage, as_built
from panel_eiv.etl.reading.binary import RECORD_KEY
from panel_eiv.etl.reading.source import Source


class _Origin(BaseModel):
    name: str
    sha256: str
    bytes: int | None


class Record(BaseModel):
    """What a built panel's file says of itself."""

    format_version: int
    entity: str
    time: str
    definitions: dict[str, str]
    samples: list[dict[str, Any]]
    sources: list[_Origin]
    attrition: list[Stage]
    notes: list[str]
    zero_if_missing: list[str]


def write_panel(panel: Panel, path: PathLike) -> None:
    """Write ``.parquet``, ``.csv`` or ``.dta``, whole or not at all, and never over a source.

    Parquet holds the panel's record inside; the others get it in ``<name>.json`` beside them.
    """
    panel, target = as_built(panel), Path(path).expanduser()
    kind = target.suffix.lower()
    if kind not in (".parquet", ".csv", ".dta"):
        raise SpecificationError(f"Cannot write {target}: end its name in .parquet, .csv or .dta.")
    record = panel.metadata | {
        "entity": panel.entity,
        "time": panel.time,
        "attrition": panel.stages,
        "notes": panel.notes,
    }
    with atomic_path(target) as scratch:
        _protect_sources(panel, target)
        try:
            _write(panel.frame, scratch, kind, record)
        except (pa.ArrowException, ValueError, NotImplementedError, Warning) as error:
            raise DataError(
                f"Cannot write {target}: {' '.join(str(error).split())} "
                "Rename or drop that column, or write a .csv file."
            ) from error
        if kind != ".parquet":
            text = json.dumps(record | {"data_sha256": file_sha256(scratch)}, indent=2)
            write_file(_beside(target), text + "\n")


def _write(frame: pd.DataFrame, path: Path, kind: str, record: dict[str, Any]) -> None:
    if kind == ".parquet":
        table = pa.Table.from_pandas(frame, preserve_index=False)
        metadata = table.schema.metadata | {RECORD_KEY: json.dumps(record)}
        pq.write_table(table.replace_schema_metadata(metadata), path)
    elif kind == ".csv":
        frame.to_csv(path, index=False, lineterminator="\n", encoding="utf-8")
    else:
        text = [name for name in frame if frame[name].dtype.kind == "O"]
        frame = frame.assign(**{name: frame[name].astype(object).fillna("") for name in text})
        # pandas only warns when it renames a column or rounds a number to suit Stata.
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.InvalidColumnName)
            warnings.simplefilter("error", pd.errors.PossiblePrecisionLoss)
            frame.to_stata(path, write_index=False, version=118)


def _beside(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def _protect_sources(panel: BuiltPanel, target: Path) -> None:
    if not target.is_file():
        return
    size = target.stat().st_size
    hashes = [source["sha256"] for source in panel.metadata["sources"] if source["bytes"] == size]
    same_file = any(path.exists() and path.samefile(target) for path in panel.source_paths)
    if same_file or (hashes and file_sha256(target) in hashes):
        raise DataError(f"{target} is a source of this panel. Write to another file.")


def stored_record(source: Source) -> Record | None:
    """The record of a panel that was built here, or None for any other source."""
    if len(source.parts) != 1:
        for part in source.parts:
            if part.record:
                _parsed(part.record, part.name)
        return None
    part = source.parts[0]
    if part.record:
        return _parsed(part.record, part.name)
    if not source.paths:
        return None
    try:
        text = _beside(source.paths[0]).read_bytes()
        described = json.loads(text)["data_sha256"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if described == source.origins()[0]["sha256"]:
        return _parsed(text, part.name)
    source.notes.append(f"{part.name} has changed since it was built, so its record is not used.")
    return None


def _parsed(text: bytes, name: str) -> Record:
    try:
        version = int(json.loads(text)["format_version"])
        if version <= FORMAT_VERSION:
            return Record.model_validate_json(text)
    except (ValidationError, ValueError, KeyError, TypeError):
        raise DataError(f"The record of how {name} was built is damaged. Build it again.") from None
    raise DataError(
        f"{name} is a panel of format version {version}, and this release reads up to version "
        f"{FORMAT_VERSION}. Upgrade panel-eiv, or build the panel again."
    )
