"""Commands that make data: benchmark folders, downloads and trained models."""

import math
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gcnbench.cli import options
from gcnbench.core.errors import InputError, say

if TYPE_CHECKING:
    from gcnbench.instances.prepare import Dataset

_LARGE_BYTES = 2**30


def _own_graph(suite: str | None, given: dict[str, Any]) -> "Dataset | None":
    """The graph that the options in `given` describe, which are taken out of it; None for a suite."""
    from gcnbench.instances.graphs.files import read_graph
    from gcnbench.instances.prepare import Choices

    graph, features, labels = given.pop("graph"), given.pop("features"), given.pop("labels")
    choices = Choices(**{field.name: given.pop(field.name) for field in fields(Choices)})
    if (suite is None) == (graph is None) or (suite and (features or labels or choices != Choices())):
        raise InputError("give either a built-in SUITE, or --graph with the options for reading it")
    if graph is None:
        return None
    dataset = read_graph(graph, features, choices, labels)
    for note in dataset.notes:
        say(f"{graph}: {note}")
    return dataset


def _layer_kinds(context: Any, option: Any, text: str | None) -> list[bool] | None:
    kinds = options.comma_list(context, option, text)
    if kinds and set(kinds) - {"conv", "linear"}:
        raise click.BadParameter("each layer is conv or linear")
    return [kind == "conv" for kind in kinds] if kinds else None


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
@click.option("--portable", is_flag=True, help="Write the form for general-purpose verifiers, as 1.0/ and 2.0/.")
@click.option("--free", type=click.IntRange(1), metavar="K", help="In the portable form, leave only K inputs free.")
@click.option("--yes", is_flag=True, help="Write the portable form even if it takes more than 1 GB.")
@options.together(options.data, options.out)
def generate(
    suite: str | None,
    weights: Path | None,
    scores: Path | None,
    predictions: Path | None,
    portable: bool,
    free: int | None,
    yes: bool,
    data: Path | None,
    out: Path,
    **given: Any,
) -> None:
    """Write a benchmark folder: ONNX, VNN-LIB and instances.csv."""
    from gcnbench.formats.folder import write_folder, write_node_names
    from gcnbench.formats.portable import estimate_bytes, write_portable
    from gcnbench.instances.benchmarks import Selection, make_benchmark
    from gcnbench.instances.builtin import load_dataset
    from gcnbench.instances.importing.files import Statement, import_file
    from gcnbench.instances.importing.stated_outputs import Outputs
    from gcnbench.instances.suites import built_in_suite

    graph, stated = given["graph"], Statement(**{field.name: given.pop(field.name) for field in fields(Statement)})
    own, graph_files = scores or predictions, " with ".join(str(file) for file in (graph, given["features"]) if file)
    for lacking, message in (
        (free and not portable, "--free needs --portable"),
        (
            (graph or own or stated != Statement()) and not weights,
            "--graph and the options on a network need --weights",
        ),
        (scores and predictions, "give either --scores or --predictions"),
    ):
        if lacking:
            raise InputError(message)
    dataset = _own_graph(suite, given)
    if weights is None:
        benchmarks = built_in_suite(str(suite), data, Selection(**given))
    else:
        dataset = dataset or load_dataset(str(suite), data)
        outputs = Outputs.read(own, dataset.node_ids, are_classes=not scores) if own else None
        model = import_file(weights, dataset, graph_files or suite, stated, outputs)
        name = graph.stem if graph else f"{suite}-{weights.stem}"
        benchmarks = [make_benchmark(name, model, dataset, Selection(**given), synthetic=suite == "demo")]
    if portable:
        if len(benchmarks) > 1:
            raise InputError(f"the portable form is for one network, not {len(benchmarks)}; give --tiers small")
        size = estimate_bytes(benchmarks[0], free)
        say(f"The portable form will take about {size / 1e6:,.1f} MB.")
        if size > _LARGE_BYTES and not yes:
            raise InputError(
                f"{out} would take about {size / 1e9:,.1f} GB; choose fewer --nodes or --budgets, or give --yes"
            )
        write_portable(out, benchmarks[0], free)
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
@options.together(options.jobs, options.data, options.out)
def competition(seed: int, suites: list[str], jobs: int | None, data: Path | None, out: Path) -> None:
    """Write a seeded VNN-COMP benchmark with known answers."""
    from gcnbench import registry
    from gcnbench.batch import Batch
    from gcnbench.harness.api import outcomes
    from gcnbench.instances.builtin import load_builtin, models_in
    from gcnbench.instances.competition import write_competition

    models = {name: load_builtin(name, data)[0] for name in models_in(suites)}
    count = write_competition(
        out,
        models,
        seed,
        lambda name, model, asked: outcomes(registry.one(name), Batch.of(model, asked, math.inf, options.cores(jobs))),
    )
    click.echo(f"Wrote {count} instances to {out}, and their answers to answers.csv")


@click.command()
@click.argument("suites", metavar="[SUITE...]", nargs=-1)
@click.option("--data", "--out", type=options.FOLDER, help="Where to put them [default: the cache].")
def fetch(suites: tuple[str, ...], data: Path | None) -> None:
    """Download the real graphs and models, and print their folder."""
    from gcnbench.instances import download
    from gcnbench.instances.builtin import files_of, models_in

    files = dict.fromkeys(file for name in models_in(suites) for file in files_of(name))
    click.echo(download.fetch(files if suites else download.BLOB_IDS, data))


def _widths(context: Any, option: Any, text: str) -> tuple[int, ...]:
    return tuple(click.IntRange(1, 8192)(width, option, context) for width in text.split(","))


@click.command(context_settings={"show_default": True})
@click.argument("suite", required=False)
@options.graph
@click.option(
    "--method",
    type=click.Choice(["ce", "poly", "dual", "jensen"]),
    help="Cross-entropy, or the bound to train through [default: poly for a plain GCN, else ce].",
)
@click.option("--architecture", type=click.Choice(["gcn", "sage"]), default="gcn", help="GraphSAGE takes the mean.")
@options.row_normalise
@click.option("--loss", type=click.Choice(["hinge", "bce"]), default="hinge", help="On the labelled nodes' bounds.")
@click.option("--unlabelled", is_flag=True, help="Train on unlabelled nodes too, against the model's own predictions.")
@click.option("--seed", type=options.COUNT, metavar="N", help="For the split, the start and the batches [default: 0].")
@click.option("--hidden", callback=_widths, default="32", metavar="32,32", help="Widths of the hidden layers.")
@click.option(
    "--labelled", type=options.Real(0, 1, min_open=True), metavar="SHARE", help="Of the nodes [default: 0.1]."
)
@click.option("--pyg-split", is_flag=True, help="Draw them as PyG's RandomNodeSplit does from the same seed.")
@click.option("--budget", type=options.COUNT, metavar="N", help="Global budget [default: 12].")
@options.local
@click.option("--slope", type=options.Real(0, 1), metavar="LAMBDA", help="Poly's lower slope in place of 0.")
@click.option(
    "--steps", type=click.IntRange(1), metavar="N", help="Batches of 8 [default: 1500, or 15000 with --unlabelled]."
)
@click.option("--warm-up", type=options.COUNT, metavar="N", help="Batches before unlabelled nodes join [default: 0].")
@click.option(
    "--unlabelled-share", type=options.Real(0, 0.9), metavar="SHARE", help="Of each batch [default: a third]."
)
@click.option(
    "--unlabelled-margin", type=options.Real(0), metavar="X", help="Their hinge margin [default: log(60/40)]."
)
@click.option("--learning-rate", type=options.POSITIVE, metavar="X", help="[default: 0.005]")
@click.option("--device", default="cpu", help="The torch device.")
@options.data
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), required=True, metavar="W.npz")
def train(suite: str | None, device: str, data: Path | None, out: Path, **given: Any) -> None:
    """Train a GCN or a GraphSAGE; a plain GCN robustly, unless --method is ce.

    The same command resumes from the checkpoint that is kept beside the output meanwhile.
    """
    from gcnbench.experiments.training import certified_share
    from gcnbench.instances.builtin import load_dataset
    from gcnbench.instances.training.loop import accuracy_on_test, train_to_file
    from gcnbench.instances.training.settings import EVALUATORS, Settings

    if out.suffix.lower() != ".npz":
        raise InputError(f"--out must end in .npz, not {out.name!r}")
    dataset = _own_graph(suite, given) or load_dataset(str(suite), data)
    given["row_normalise"] |= dataset.came_normalised
    if given["architecture"] != "gcn" or given["row_normalise"]:
        given["method"] = given["method"] or "ce"
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    model = train_to_file(dataset, settings, out, device)
    click.echo(f"Wrote {out}\ntest accuracy: {accuracy_on_test(model, dataset, settings):.2%}")
    for verifier in EVALUATORS:
        share = certified_share(model, settings, verifier, options.cores(None))
        click.echo(f"certified by {verifier} at budget {settings.budget}: {share:.2%}")
