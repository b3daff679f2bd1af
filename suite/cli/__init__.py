"""The command line. Commands import what they need when they run, so that --help is instant."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from typing import Any, NoReturn

import click

import gcnbench
from gcnbench.cli import benchmarking, experiments, explaining, generating, solver, training, verifiers
from gcnbench.core.errors import InputError, SoundnessError, describe, one_line

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def _print_name(context: click.Context, _: Any, wanted: bool) -> None:
    if wanted:
        click.echo("gcnbench")
        context.exit()


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Click would take an EOFError for Ctrl-C, and give a closed pipe the exit code of a wrong verifier."""
        try:
            return super().invoke(ctx)
        except EOFError as error:
            raise RuntimeError(f"a file or a pipe ended too soon ({error})") from error
        except BrokenPipeError:
            with contextlib.suppress(OSError):  # so that Python does not flush into the pipe again as it exits
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(128 + 13)  # as after SIGPIPE


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(gcnbench.__version__, message="%(version)s")
@click.option(
    "--name", is_flag=True, is_eager=True, expose_value=False, callback=_print_name, help="Show the name and exit."
)
def cli() -> None:
    """Prove that a graph network's prediction survives any allowed change of features, edges or values.

    A SUITE is a benchmark folder or a built-in name: demo, challenge, challenge-2, scip-mpnn, citeseer, cora_ml,
    pubmed, one of the last three with -robust, mutag, enzymes, or a model of the challenges such as cora_ml-sage4.
    Start with: gcnbench run demo --out runs/demo
    """


cli.add_command(benchmarking.run)
cli.add_command(benchmarking.report)
cli.add_command(experiments.paper)
cli.add_command(experiments.collective)
cli.add_command(generating.generate)
cli.add_command(generating.competition)
cli.add_command(generating.fetch)
cli.add_command(solver.verify)
cli.add_command(solver.supports)
cli.add_command(explaining.explain)
cli.add_command(training.train)
cli.add_command(verifiers.list_verifiers)
cli.add_command(verifiers.check_verifier)


def _fail(message: object, code: int) -> NoReturn:
    click.echo(one_line(message, 900), err=True)
    sys.exit(code)


def _skip_last_collection() -> None:
    """Exit without looking for garbage, unless torch is loaded: Triton would report each object left as a leak."""
    if "torch" not in sys.modules:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    run_command(cli, "gcnbench", arguments)


def run_command(command: click.Command, name: str, arguments: Sequence[str] | None) -> NoReturn:
    """Exit codes: 1 for an unsound verifier, 2 for bad input, 3 for a fault of gcnbench, 130 when interrupted."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The libraries make a million objects that last. Looking for garbage among them is a fifth of a short command.
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *thresholds[1:])
    atexit.register(_skip_last_collection)
    try:
        sys.exit(command.main(arguments, name, standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(2)
    except click.ClickException as error:
        _fail(f"error: {error.format_message()}", 2)
    except InputError as error:
        _fail(f"error: {error}", 2)
    except SoundnessError as error:
        _fail(f"UNSOUND: {error}", 1)
    except click.Abort:
        _fail("Interrupted. The same command resumes a run.", 130)
    except OSError as error:
        _fail(f"error: {os.fsdecode(error.filename)}: {error.strerror}" if error.filename else f"error: {error}", 2)
    except MemoryError:
        _fail("error: out of memory; ask for fewer nodes or smaller budgets", 2)
    except Exception as error:
        if os.environ.get("GCNBENCH_TRACEBACK"):
            traceback.print_exc()
        _fail(f"internal error: {describe(error)}. This is a fault of gcnbench; GCNBENCH_TRACEBACK=1 shows where", 3)
    finally:
        signal.signal(signal.SIGTERM, previous)
        gc.set_threshold(*thresholds)
