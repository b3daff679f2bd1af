"""The command that trains a model."""

from pathlib import Path
from typing import Any

import click

from gcnbench.cli import options
from gcnbench.cli.own_graph import read_own_graph
from gcnbench.core.errors import InputError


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
    from gcnbench.verifiers.features.training.bound import margin_bounds

    if out.suffix.lower() != ".npz":
        raise InputError(f"--out must end in .npz, not {out.name!r}")
    dataset = read_own_graph(suite, given) or load_dataset(str(suite), data)
    if dataset.graph.is_pooled:
        raise InputError("training is for node classifiers; train a graph classifier yourself, and import it")
    if not dataset.graph.is_binary:
        raise InputError("training is for flips, so the features must be bits; choose --binarise-above THRESHOLD")
    given["row_normalise"] |= dataset.came_normalised
    is_plain_gcn = given["architecture"] == "gcn" and not given["row_normalise"]
    if given["method"] is None and not is_plain_gcn:
        given["method"] = "ce"
    settings = Settings(**options.without_unset(given))
    model = train_to_file(dataset, settings, out, device, bound=margin_bounds)
    click.echo(f"Wrote {out}\ntest accuracy: {accuracy_on_test(model, dataset, settings):.2%}")
    for verifier in EVALUATORS:
        share = certified_share(model, settings, verifier, options.cores(None))
        click.echo(f"certified by {verifier} at budget {settings.budget}: {share:.2%}")
