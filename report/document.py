"""A whole report: what goes into it, and its files."""

import base64
import textwrap
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import jinja2
import pandas as pd

from gcnbench.formats.files import write_text
from gcnbench.harness.faults import find_faults
from gcnbench.harness.results import Run
from gcnbench.report import runtime, tiers, verdicts
from gcnbench.report.banner import Banner, banner
from gcnbench.report.bounds import bound_tables
from gcnbench.report.common import SCENARIO, Common, common_instances
from gcnbench.report.metrics import shares
from gcnbench.report.plots import Plot, styles
from gcnbench.report.region_plots import region_plots
from gcnbench.report.settings import datasets_table, settings_table
from gcnbench.report.tables import ReportTable, markdown_text
from gcnbench.report.unchangeable import unchangeable_table
from gcnbench.report.wording import sentences

# What a report on a run may lack, though an earlier report in the same folder had it.
_OPTIONAL = {
    "tables": [
        *tiers.KEYS,
        "ranking",
        "faults",
        "changeable",
        "problems",
        "lower_bounds",
        "upper_bounds",
        "uncertainty_regions",
        "runtime",
    ],
    "plots": [
        "uncertainty_regions",
        "undecided",
        "runtime",
        "runtime_per_budget",
        "runtime_single",
        "runtime_shared",
        "cactus",
        "cactus_per_budget",
        "cactus_single",
        "cactus_shared",
    ],
}


def _comparisons(run: Run, common: Common, unsound: list[str]) -> list[ReportTable | Plot]:
    """The tables and plots that rest on the instances which the verifiers have in common."""
    frame = shares(run, common.rows)
    times = runtime.runtimes(run, common.rows, frame)
    if common.curves is common.rows:
        curves = frame
        curve_times = times
    else:
        curves = shares(run, common.curves)
        curve_times = runtime.runtimes(run, common.curves, curves)
    caveats = [verdicts.left_out_note(common)]
    if unsound:
        caveats.append(f"The figures of {', '.join(unsound)} include answers that are wrong.")
    style = styles(run.verifiers, unsound)

    items: list[ReportTable | Plot] = [*bound_tables(frame, curves, sentences(caveats))]
    if len(curves):
        items += region_plots(curves, style)
    items.append(runtime.runtime_table(times, run.manifests))
    items += runtime.runtime_plots(curve_times, style)
    items += runtime.cactus_plots(run, common.rows, style)
    return items


def _scenario_count(rows: pd.DataFrame) -> int:
    return len(rows[SCENARIO].drop_duplicates())


def _remarks_on_gaps(run: Run, common: Common) -> list[str]:
    compared = _scenario_count(common.rows)
    remarks = []
    if compared < _scenario_count(run.rows):
        remarks.append("Where the verifiers have no instance in common, they are not compared.")
    if _scenario_count(common.curves) < compared:
        remarks.append("Where no target was run at every budget, no curve against the budget is drawn.")
    return remarks


def _remove_optional_files(folder: Path) -> None:
    for subfolder, keys in _OPTIONAL.items():
        for path in (folder / subfolder).glob("*"):
            if path.stem in keys and path.suffix in (".md", ".tex", ".csv", ".png", ".pdf"):
                path.unlink()


@dataclass
class Document:
    title: str = "gcnbench report"
    items: list[ReportTable | Plot] = field(default_factory=list)
    banner: Banner | None = None  # None without a run
    remarks: list[str] = field(default_factory=list)  # on what could not be compared, and on new answers
    cut_short: dict[Path, int] = field(default_factory=dict)  # finished runs that have lost rows since, and how many

    @property
    def tables(self) -> list[ReportTable]:
        return [item for item in self.items if isinstance(item, ReportTable)]

    def add_run(self, run: Run) -> None:
        if not all(manifest["complete"] for manifest in run.manifests):
            self.title += " (of a run that is not finished)"
        for manifest in run.manifests:
            if manifest["complete"] and manifest["missing"]:
                self.cut_short[manifest["folder"]] = manifest["missing"]
        faults = find_faults(run)
        common = common_instances(run)
        self.banner = banner(run, faults)
        tier_tables, tier_remarks = tiers.tier_tables(run, faults)
        self.remarks += _remarks_on_gaps(run, common) + tier_remarks

        items: list[ReportTable | Plot | None] = [*tier_tables]
        if len(common.rows):
            items.append(verdicts.ranking_table(run, common, faults))
        if len(faults):
            items.append(verdicts.faults_table(faults))
        if len(run.rows):
            items.append(verdicts.summary_table(run, faults))
            items.append(unchangeable_table(run, faults))
            items.append(verdicts.problems_table(run))
            items.append(datasets_table(run))
        if len(common.rows):
            items += _comparisons(run, common, unsound=list(faults.verifier.unique()))
        items.append(settings_table(run))
        self.items += [item for item in items if item is not None]

    def add_timings(self, timings: pd.DataFrame) -> None:
        """Timings of the paper's experiment that have no run beside them."""
        data = runtime.medians(timings).assign(
            scenario=lambda frame: frame.network, extent="all nodes", total_noun="global budget", target_noun="node"
        )
        self.items.append(runtime.runtime_table(data, manifests=[]))
        self.items += runtime.runtime_plots(data, styles(data.verifier.unique()))

    @property
    def preface(self) -> list[str]:
        if self.banner is None:
            return self.remarks
        return [self.banner.text, *self.remarks]

    def terminal(self, keys: tuple[str, ...] | None) -> str:
        """The tables in `keys`, or all but the settings. Faults and the banner come last, where they are seen."""
        if keys is None:
            keys = tuple(table.key for table in self.tables if table.key != "settings")
        parts = [f"{self.title}\n"]
        parts += [table.terminal() for table in self.tables if table.key in keys and table.key != "faults"]
        parts += [table.terminal() for table in self.tables if table.key == "faults"]
        parts += [textwrap.fill(text, 110) for text in reversed(self.preface)]
        return "\n".join(parts)

    def write(self, folder: Path) -> Path:
        """Write report.html, report.md, and each table and plot on its own. Returns the page."""
        if self.banner:
            _remove_optional_files(folder)
        markdown = [f"# {self.title}\n"]
        markdown += [markdown_text(text) + "\n" for text in self.preface]
        images = {}
        for item in self.items:
            if isinstance(item, ReportTable):
                item.save(folder / "tables")
                markdown.append(item.markdown())
            else:
                picture = folder / "plots" / f"{item.key}.png"
                item.save(picture)
                images[item.key] = base64.b64encode(picture.read_bytes()).decode()
                markdown.append(f"## {item.title}\n\n![{item.title}](plots/{picture.name})\n")
        write_text(folder / "report.md", "\n".join(markdown))
        page = folder / "report.html"
        write_text(page, self._html(images))
        return page

    def _html(self, images: dict[str, str]) -> str:
        """`images` has each plot's PNG in base64, so that the page stands alone."""
        source = (resources.files("gcnbench.report") / "page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        return template.render(
            title=self.title, banner=self.banner, remarks=self.remarks, items=self.items, images=images
        )
