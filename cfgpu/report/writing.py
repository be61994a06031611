"""Write a report's files: tables, figures and TensorBoard events.

Matplotlib and TensorBoard are slow to import, so they are imported after the table is printed.
"""

import logging
import re
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from cfgpu.report.latex import as_latex
from cfgpu.report.markup import as_csv
from cfgpu.report.tables import as_summary, csv_records
from cfgpu.report.view import View
from cfgpu.store.folder import FileIndex, claim_run
from cfgpu.store.records import digest
from cfgpu.store.run import Run

if TYPE_CHECKING:
    from cfgpu.report.figures.plot import StyledFigures

_log = logging.getLogger(__name__)


def report(run: Run, *, figures: bool = True) -> None:
    """Print a sweep's summary, and write all files that are derived from its results."""
    data, file_index = View.of([run]), claim_run(run)
    write_tables(data, data, file_index)
    if figures:
        from cfgpu.report.figures.plot import StyledFigures

        replace_figures(data, StyledFigures.of(data, {}), file_index)
    else:
        warn_of_stale_figures(data, file_index)
    from cfgpu.report.tensorboard import viewing_advice

    write_events(data, file_index)
    drawn = "figures/, " if figures else ""
    print(f"Saved in {run.folder}: summary.csv, {drawn}results/, tensorboard/, config.yaml")
    print(viewing_advice(run.folder))


def write_tables(data: View, shown: View, file_index: FileIndex) -> None:
    """Write `data` to the CSV files, and `shown` to Markdown, LaTeX and the terminal."""
    file_index.write("summary.csv", as_csv(csv_records(data)))
    for name, table in data.derived_tables.items():
        file_index.write(f"{name}.csv", as_csv(table))
    file_index.write("summary.tex", as_latex(shown))
    file_index.write("summary.md", as_summary(shown, "github"))
    print("\n" + as_summary(shown, "simple"), flush=True)


def write_figures(data: View, styled: "StyledFigures", file_index: FileIndex) -> None:
    """Write each figure as PDF, PNG and CSV. The PNG records a hash of the results it shows."""
    from cfgpu.report.figures import chart, layout

    metadata = {"Results": _results_hash(data)}
    for spec in styled.charts:
        figure, stem = styled.draw(spec), f"figures/{spec.name}"
        file_index.write(f"{stem}.pdf", layout.render(figure, "pdf"))
        file_index.write(f"{stem}.csv", chart.as_csv(spec))
        # Last, so that an interrupted figure does not count as current.
        file_index.write(f"{stem}.png", layout.render(figure, "png", metadata=metadata))


def replace_figures(data: View, styled: "StyledFigures", file_index: FileIndex) -> None:
    """Draw all figures again. Extra ones, such as a CDF's tail, stay while they are current."""
    drawn, current = {chart.name for chart in styled.charts}, _current_figures(data, file_index)
    removed = set()
    for file in file_index.owned("figures"):
        name = _figure_name(file)
        first_page = re.sub(r"_\d+$", "", name)
        if name not in current or drawn & {name, first_page}:
            file_index.remove(file)
            removed.add(name)
    if not_redrawn := sorted(removed - drawn):
        _log.info("Removed figures that are out of date: %s.", ", ".join(not_redrawn))
    write_figures(data, styled, file_index)


def warn_of_stale_figures(data: View, file_index: FileIndex) -> None:
    stored = set(map(_figure_name, file_index.owned("figures")))
    if stale := sorted(stored - _current_figures(data, file_index).keys()):
        _log.warning(
            "These figures in %s were not drawn again, and may show earlier results: %s. "
            "Update them with `cfgpu plot`.",
            file_index.folder / "figures",
            ", ".join(stale),
        )


def write_events(data: View, file_index: FileIndex) -> None:
    from cfgpu.report.tensorboard import write_sweep_events

    write_sweep_events(data, _current_figures(data, file_index), file_index)


def _current_figures(data: View, file_index: FileIndex) -> dict[str, bytes]:
    """Return the PNG files that show these results, by name. PNG metadata is plain text."""
    files = (file for file in file_index.owned("figures") if file.endswith(".png"))
    images = {_figure_name(file): (file_index.folder / file).read_bytes() for file in files}
    expected = _results_hash(data).encode()
    return {name: png for name, png in images.items() if expected in png}


def _results_hash(data: View) -> str:
    """Hash the methods, the points, the metrics and the results, but not the style."""
    rows = []
    for row in data.rows:
        values = [row.value(name) for name in ("mean", "ms_per_drop", *row.cell.metrics)]
        rows.append([row.label, row.cell.folder.name, row.cell.drops, row.cell.metrics, values])
    return digest(rows)


def _figure_name(file: str) -> str:
    """Return "cdf" for both figures/cdf.pdf and figures/cdf.new.pdf."""
    return PurePosixPath(file).name.partition(".")[0]
