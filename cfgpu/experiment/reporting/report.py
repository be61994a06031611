"""Turn a stored run into its table, files and figures."""

import shutil

from cfgpu.base.atomic import write_atomically
from cfgpu.experiment.reporting.findings import findings
from cfgpu.experiment.reporting.summary import Row, record, summarise
from cfgpu.experiment.reporting.tables import as_csv, as_table, caption, readable
from cfgpu.experiment.run import Run


def report(run: Run, *, figures: bool = True) -> None:
    """Print the table, and write everything in the folder that follows from the results."""
    rows = summarise(run)
    records, found = readable(run, rows), findings(run, rows)
    columns = [record(row, list(run.axes)) | {"reference": run.reference} for row in rows]
    write_atomically(run.folder / "summary.csv", as_csv(columns))
    write_atomically(run.folder / "summary.tex", as_table(records, "latex_booktabs") + "\n")
    for name, table in found.items():
        write_atomically(run.folder / f"{name}.csv", as_csv(table))

    def text(style: str) -> str:
        parts = [caption(run), as_table(records, style)]
        for name, table in found.items():
            parts += [f"{name.replace('_', ' ').capitalize()}:", as_table(table, style)]
        return "\n\n".join(parts) + "\n"

    write_atomically(run.folder / "summary.md", text("github"))
    print("\n" + text("simple"), flush=True)
    shutil.rmtree(run.folder / "figures", ignore_errors=True)  # those of earlier results
    pictures = _draw(run, rows) if figures else {}

    from cfgpu.experiment.reporting.board import write_board  # slow to import: after the table

    write_board(run, rows, text("github"), pictures)
    drawn = "figures/, " if figures else ""
    print(f"Saved in {run.folder}: summary.csv, {drawn}results/, tensorboard/, config.yaml")


def _draw(run: Run, rows: list[Row]) -> dict[str, bytes]:
    from cfgpu.experiment.reporting.figures import figures_of  # slow to import: after the table
    from cfgpu.experiment.reporting.style import paper_style, render

    pictures = {}
    with paper_style():
        for name, figure in figures_of(run, rows):
            pictures[name] = render(figure, "png")
            write_atomically(run.folder / "figures" / f"{name}.png", pictures[name])
            write_atomically(run.folder / "figures" / f"{name}.pdf", render(figure, "pdf"))
    return pictures
