"""The `python -m studies` command."""

from typing import Any

import click

import flexcvx as fx
from studies.benchmark.command import benchmark
from studies.depot import depot
from studies.first_policy import first_policy
from studies.paper import paper
from studies.robustness.command import robustness
from studies.wind.command import wind
from studies.year.command import year

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when the reader has gone
        except (fx.FlexcvxError, OSError) as error:
            click.echo(f"error: {error}", err=True)
            is_input = isinstance(error, fx.InputError) or getattr(error, "filename", None)
            ctx.exit(BAD_INPUT if is_input else FAILED)
        except KeyboardInterrupt:
            click.echo("interrupted", err=True)
            ctx.exit(INTERRUPTED)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
def main() -> None:
    """Seeded experiments and benchmarks."""


main.add_command(benchmark)
main.add_command(depot)
main.add_command(first_policy)
main.add_command(paper)
main.add_command(robustness)
main.add_command(wind)
main.add_command(year)

if __name__ == "__main__":
    main(prog_name="python -m studies")
