"""Commands that make data: benchmark folders and downloads."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gcnbench.cli import options
from gcnbench.cli.own_graph import read_own_graph
from gcnbench.core.errors import InputError, located, say

if TYPE_CHECKING:
    from gcnbench.formats.benchmark import Benchmark

_LARGE_BYTES = 2**30


def _layer_kinds(context: Any, option: Any, text: str | None) -> list[bool] | None:
    """Whether each layer convolves."""
    kinds = options.comma_list(context, option, text)
    if kinds is None:
        return None
    if set(kinds) - {"conv", "linear"}:
        raise click.BadParameter("each layer is conv or linear")
    return [kind == "conv" for kind in kinds]


def _announce_size(form: str, out: Path, size: int, however_large: bool) -> None:
    say(f"The {form} form will take about {size / 1e6:,.1f} MB.")
    if size > _LARGE_BYTES and not however_large:
        raise InputError(
            f"{out} would take about {size / 1e9:,.1f} GB; choose fewer --nodes or --budgets, or give --yes"
        )


def _write_box_form(out: Path, benchmarks: list["Benchmark"], however_large: bool) -> None:
    from gcnbench.formats.other_tools import box_bytes, write_box

    _announce_size("box", out, box_bytes(benchmarks), however_large)
    write_box(out, benchmarks)


def _write_portable_form(out: Path, benchmarks: list["Benchmark"], free: int | None, however_large: bool) -> None:
    from gcnbench.formats.other_tools import portable_bytes, write_portable

    if len(benchmarks) > 1:
        raise InputError(f"the portable form is for one network, not {len(benchmarks)}; give --tiers small")
    _announce_size("portable", out, portable_bytes(benchmarks[0], free), however_large)
    write_portable(out, benchmarks[0], free)


@click.command()
@click.argument("suite", required=False)
@options.graph
@click.option(
    "--weights",
    type=options.PATH,
    help="An .npz of W0,b0,W1,b1,..., a torch state dict or an ONNX file. With a SUITE, in place of its own.",
)
@click.option(
    "--layers", callback=_layer_kinds, metavar="conv,linear", help="Each layer's kind, where the file does not say."
)
@click.option("--activation", metavar="relu|leaky-relu:SLOPE|none", help="Between the layers [default: relu].")
@click.option(
    "--aggregation",
    metavar="symmetric|mean|sum|...",
    help="How a layer reads its neighbours; also mean-with-loops, sum-with-loops and symmetric-without-loops.",
)
@options.row_normalise
@click.option("--output", metavar="NAME", help="The output of an ONNX file that holds the scores.")
@click.option("--scores", type=options.PATH, help="Your own model's scores, to check the import against.")
@click.option("--predictions", type=options.PATH, help="Or its predicted classes.")
@options.selection
@click.option("--box", is_flag=True, help="Write the form that VNN-COMP's tools read, as 1.0/ and 2.0/.")
@click.option("--portable", is_flag=True, help="Or the form with the budget as constraints on the inputs.")
@click.option("--free", type=click.IntRange(1), metavar="K", help="In the portable form, leave only K inputs free.")
@click.option("--yes", is_flag=True, help="Write either form even if it takes more than 1 GB.")
@options.together(options.data, options.out)
def generate(
    suite: str | None,
    weights: Path | None,
    scores: Path | None,
    predictions: Path | None,
    box: bool,
    portable: bool,
    free: int | None,
    yes: bool,
    data: Path | None,
    out: Path,
    **given: Any,
) -> None:
    """Write a benchmark folder: ONNX, VNN-LIB and instances.csv."""
    from gcnbench.formats.folder import refuse_other_node_names, write_folder, write_node_names
    from gcnbench.instances.benchmarks import Selection, make_benchmark
    from gcnbench.instances.builtin import load_dataset
    from gcnbench.instances.importing.files import Statement, import_file
    from gcnbench.instances.importing.stated_outputs import Outputs
    from gcnbench.instances.suites import built_in_suite

    stated = options.take(Statement, given)
    graph = given["graph"]
    graph_files = " with ".join(str(file) for file in (graph, given["features"]) if file)
    outputs_file = scores or predictions
    if box and portable:
        raise InputError("give either --box or --portable")
    if free and not portable:
        raise InputError("--free needs --portable")
    if not weights and (graph or outputs_file or stated != Statement()):
        raise InputError("--graph and the options on a network need --weights")
    if scores and predictions:
        raise InputError("give either --scores or --predictions")

    dataset = read_own_graph(suite, given)  # which leaves in `given` just the options of a selection
    if weights is None:
        benchmarks = built_in_suite(str(suite), data, Selection(**given))
    else:
        dataset = dataset or load_dataset(str(suite), data)
        outputs = Outputs.read(outputs_file, dataset.node_ids, are_classes=not scores) if outputs_file else None
        model = import_file(weights, dataset, graph_files or suite, stated, outputs)
        dataset = dataset.widened(model.graph.feature_count)  # as the import has read it
        name = f"{suite}-{weights.stem}"
        if graph:
            name = graph.resolve().name if graph.is_dir() else graph.stem
        # Also where the features are real values, so that a count of flips is never taken for a radius.
        given["perturb"] = given["perturb"] or "features"
        with located(graph_files or suite):
            model = model.under(given["perturb"])
        benchmarks = [make_benchmark(name, model, dataset, Selection(**given), synthetic=suite == "demo")]

    if dataset and dataset.node_names:
        refuse_other_node_names(out)
    if box:
        _write_box_form(out, benchmarks, however_large=yes)
    elif portable:
        _write_portable_form(out, benchmarks, free, however_large=yes)
    else:
        write_folder(out, benchmarks)
    if dataset and dataset.node_names:
        write_node_names(out, dataset.node_names)
    click.echo(f"Wrote {sum(len(benchmark.properties) for benchmark in benchmarks):,} instances to {out}")


def _seed(context: Any, option: Any, text: str) -> int:
    try:
        return int(text, 16 if "0x" in text.lower() else 10)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not an integer") from None


@click.command(context_settings={"ignore_unknown_options": True})  # so that a seed may be negative
@click.argument("seed", callback=_seed)
@click.option(
    "--suites",
    callback=options.comma_list,
    default="citeseer,cora_ml,pubmed,challenge",
    show_default=True,
    metavar="A,B",
    help="Built-in models; challenge stands for all of its own.",
)
@click.option("--box", is_flag=True, help="Write the form that VNN-COMP's tools read, as 1.0/ and 2.0/.")
@click.option("--graded", is_flag=True, help="The instances of --box, but in the native form, for `gcnbench run`.")
@options.together(options.jobs, options.data, options.out)
def competition(
    seed: int, suites: list[str], box: bool, graded: bool, jobs: int | None, data: Path | None, out: Path
) -> None:
    """Write a seeded VNN-COMP benchmark with known answers."""
    from gcnbench import registry
    from gcnbench.batch import Batch
    from gcnbench.core.model import Model
    from gcnbench.core.outcome import Outcome
    from gcnbench.core.property import Properties
    from gcnbench.harness.api import outcomes
    from gcnbench.instances.builtin import load_builtin, models_in
    from gcnbench.instances.competition.writing import write_competition

    def decide(verifier: str, model: Model, properties: Properties) -> list[Outcome]:
        """Without a time limit, so that the seed alone fixes the benchmark."""
        return outcomes(registry.one(verifier), Batch.of(model, properties, math.inf, options.cores(jobs)))

    models = {}
    for name in models_in(suites):
        models[name], _ = load_builtin(name, data)
    count = write_competition(out, models, seed, decide, graded=graded or box, box=box)
    answers = "answers.csv in 1.0/ and 2.0/" if box else "answers.csv"
    click.echo(f"Wrote {count} instances to {out}, and their answers to {answers}")


@click.command()
@click.argument("suites", metavar="[SUITE...]", nargs=-1)
@click.option("--data", "--out", type=options.FOLDER, help="Where to put them [default: the cache].")
def fetch(suites: tuple[str, ...], data: Path | None) -> None:
    """Download the graphs and models of some suites, by default the paper's, and print their folder."""
    from gcnbench.instances import download
    from gcnbench.instances.builtin import fetch_models, models_in

    click.echo(fetch_models(models_in(suites), data) if suites else download.fetch(download.BLOB_IDS, data))
