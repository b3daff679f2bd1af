"""A whole report: what goes into it, and its files."""

import base64
import warnings
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import jinja2

from gcnbench.formats.files import write_text
from gcnbench.harness.faults import find_faults
from gcnbench.harness.results import Run
from gcnbench.report import comparison, plots
from gcnbench.report.metrics import shares
from gcnbench.report.plots import Plot
from gcnbench.report.tables import Table


@dataclass
class Document:
    title: str = "gcnbench report"
    items: list[Table | Plot] = field(default_factory=list)
    faults: int | None = None  # None without a run

    @property
    def tables(self) -> list[Table]:
        return [item for item in self.items if isinstance(item, Table)]

    def add_run(self, run: Run, timings: list[Path]) -> None:
        if not all(manifest["complete"] for manifest in run.manifests):
            self.title += " (of a run that is not finished)"
        faults = find_faults(run)
        self.faults = len(faults)
        items: list[Table | Plot | None] = [comparison.faults_table(faults) if len(faults) else None]
        if len(run.rows):
            frame = shares(run)
            runtimes = comparison.runtimes(run, frame, timings)
            items += [
                comparison.summary_table(run, faults),
                comparison.problems_table(run),
                comparison.datasets_table(run),
            ]
            items += [*comparison.bound_tables(frame), *plots.region_plots(frame)]
            items += [
                comparison.runtime_table(runtimes, run.manifests),
                plots.runtime_plot(runtimes),
                plots.cactus_plot(run),
            ]
        self.items += filter(None, [*items, comparison.settings_table(run)])

    def add_timings(self, timings: list[Path]) -> None:
        """Timings that have no run beside them."""
        data = comparison.median_timings(timings).assign(scenario=lambda frame: frame.network)
        self.items += [comparison.runtime_table(data, []), plots.runtime_plot(data)]

    def write(self, folder: Path) -> Path:
        """Write report.html, report.md, and each table and plot on its own. Returns the page."""
        markdown, images = [f"# {self.title}\n"], {}
        for stale in (folder / "tables").glob("faults.*"):
            stale.unlink()
        for item in self.items:
            if isinstance(item, Table):
                for suffix, text in (("md", item.markdown()), ("tex", item.latex()), ("csv", item.csv())):
                    write_text(folder / "tables" / f"{item.key}.{suffix}", text)
                markdown.append(item.markdown())
                continue
            picture = folder / "plots" / f"{item.key}.png"
            picture.parent.mkdir(parents=True, exist_ok=True)
            with warnings.catch_warnings(action="ignore"):  # a user's name may have glyphs that the font lacks
                item.figure.savefig(picture, dpi=130)
                item.figure.savefig(picture.with_suffix(".pdf"))
            images[item.key] = base64.b64encode(picture.read_bytes()).decode()
            markdown.append(f"## {item.title}\n\n![{item.title}](plots/{picture.name})\n")
        write_text(folder / "report.md", "\n".join(markdown))
        source = (resources.files("gcnbench.report") / "page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        write_text(
            folder / "report.html",
            template.render(title=self.title, items=self.items, images=images, faults=self.faults),
        )
        return folder / "report.html"
