"""The `flexcvx` command, and how its errors and warnings reach the user."""

import re
import warnings
from typing import Any

import click

from flexcvx import startup
from flexcvx.cli.backtest import backtest
from flexcvx.cli.compare import compare
from flexcvx.cli.decide import decide
from flexcvx.cli.export import export
from flexcvx.cli.init import init
from flexcvx.cli.output import note
from flexcvx.cli.simulate import simulate
from flexcvx.cli.solve import solve
from flexcvx.errors import FlexcvxError, FlexcvxWarning, InputError

FAILED, BAD_INPUT = 1, 2


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        told: set[str] = set()

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            line = re.sub(r"write Random\('(.*?)'\)", r'write { random = "\1" }', str(message))
            if line not in told:
                told.add(line)
                note(f"warning: {line}")

        with warnings.catch_warnings():
            warnings.simplefilter("always", FlexcvxWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except FlexcvxError as error:
                note(f"error: {error}")
                ctx.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
            except BrokenPipeError:
                raise  # click ends quietly when the reader has gone
            except OSError as error:
                note(f"error: {error}")
                ctx.exit(BAD_INPUT if error.filename else FAILED)
            except MemoryError:
                note("error: out of memory; use fewer stages, outcomes or paths, or --keep")
                ctx.exit(FAILED)
            except KeyboardInterrupt:
                note("interrupted")
                ctx.exit(startup.INTERRUPTED)


@click.group(
    cls=_Group,
    commands=[init, solve, simulate, decide, compare, backtest, export],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="flexcvx", message="flexcvx %(version)s")
def main() -> None:
    """Distributionally robust dispatch of flexible energy resources.

    Begin with `flexcvx init`, then `flexcvx solve case.toml`.
    """
