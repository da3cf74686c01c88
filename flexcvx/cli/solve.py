"""`flexcvx solve`."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import flexcvx as fx
from flexcvx.cli import options
from flexcvx.cli.bounds import Bounds
from flexcvx.cli.input_file import InputFile
from flexcvx.cli.output import Display, displaying, note, note_facts, number, say_facts, say_json
from flexcvx.errors import FlexcvxError, InputError
from flexcvx.files import check_writable
from flexcvx.training.kinds import BOUND_KINDS

if TYPE_CHECKING:
    from flexcvx.model import Model, Policy
    from flexcvx.training.record import Progress

EXACT_NODES = 10_000
EXACT_INTEGERS = 300  # in a tree that branches: a search for more can take hours
_ONLY = {
    "exact": ("max_nodes", "solver"),
    "train": (
        *("upper_bound", "save", "resume", "warm_start", "checkpoint_every"),
        *("paths", "workers", "scheduler"),
    ),
}
_LIMITS = ("gap", "time_limit", "iterations")
_TRAINING = (*_LIMITS, "seed")  # scripts pass these to either method
_STATUSES = {
    "converged": "converged",
    "statistical_gap": "reached the gap, by a statistical bound",
    "stalled": "stopped improving",
    "time_limit": "stopped at the time limit",
    "iteration_limit": "stopped at the iteration limit",
    "uncertified": "failed the certificate, so there are no bounds",
}
_WRITTEN = {"policy": "save", "results": "out"}

Report = tuple[dict[str, Any], dict[str, str]]  # for a program, and for a reader


@click.command(cls=options.Command)
@options.case
@click.option(
    "--method",
    type=click.Choice(["exact", "sddp", "prices"]),
    help="By default the tree's size and the number of members decide.",
)
@click.option("--risk", type=options.Spec(), help="In place of the case's, as in l2:radius=0.2.")
@options.out
@options.keep
@options.as_json
@click.option("--max-nodes", type=options.COUNT, metavar="N", help="Exact: the largest tree.")
@click.option(
    "--solver", metavar="NAME", help="Exact: decomposition, or any solver that CVXPY knows."
)
@options.stopping
@options.seed
@click.option(
    "--upper-bound",
    type=click.Choice(BOUND_KINDS),
    default="auto",
    help="Training: the kind of bound.",
)
@click.option("--save", type=options.PATH, metavar="POLICY", help="Training: keep the policy here.")
@click.option(
    "--checkpoint-every",
    type=options.Finite(min=0),
    default=30.0,
    show_default=True,
    metavar="SECONDS",
    help="How often --save is written during training.",
)
@click.option(
    "--resume", type=options.PATH, metavar="POLICY", help="Training: train this one further."
)
@click.option(
    "--warm-start",
    type=options.PATH,
    metavar="POLICY",
    help="Training: begin with what a policy for a similar case has learnt.",
)
@options.paths(200, "Training: the paths to simulate for --out.")
@options.parallel
def solve(path: Path, method: str | None, as_json: bool, **flags: Any) -> None:
    """Solve a case exactly, or train a policy for it.

    CASE is a TOML case file, or a StochOptFormat file (.sof.json or .sof.json.gz).
    """
    flags["method"] = method or "auto"
    method = _method_for_flags(method)
    options.require("save", by=["checkpoint_every"])
    if flags["resume"] and flags["warm_start"]:
        raise InputError("--warm-start: is for a changed case and --resume for the same; give one")
    options.require("out", by=["keep", "paths"])
    if flags["save"] is not None:
        _check_save(flags["save"], path, flags["out"])
    with displaying(f"reading {path}") as display:
        case = InputFile.open(path)
        method = method or _method_for_size(case.model)
        if method == "exact" and (idle := options.given(_TRAINING)):
            note(f"note: {', '.join(idle)}: no effect on the exact method")
        with options.as_flags(*_ONLY[method], *_TRAINING, "keep", "risk"):
            answer, facts = (_exact if method == "exact" else _trained)(case, display, flags)
    if as_json:
        say_json({"method": "exact", "sense": case.sense.name} | answer)
        return
    written = {name: str(flags[key]) for name, key in _WRITTEN.items() if flags[key]}
    say_facts(str(path), {**facts, "seconds": f"{answer['seconds']:.2f}", **written})


def _method_for_flags(method: str | None) -> str | None:
    """What the flags call for, if anything: "exact" or "train"."""
    flags = {name: options.given(names) for name, names in _ONLY.items()}
    reason, method = f"--method {method}", "train" if method in ("sddp", "prices") else method
    for name, own in flags.items():
        if own and method not in (None, name):
            raise InputError(
                f"{own[0]}: is for --method {name.replace('train', 'sddp or prices')}, and cannot "
                f"be used with {reason}; leave one out"
            )
        if own:
            method, reason = name, own[0] if method is None else reason
    return method or ("train" if options.given(_LIMITS) else None)


def _method_for_size(model: Model) -> str:
    from flexcvx.model import compiled

    own = compiled(model)
    integers = model.tree_size * max(len(program.integers) for program in own.problem.programs)
    is_hard = integers > EXACT_INTEGERS and model.tree_size > model.stages
    fits = model.tree_size <= min(EXACT_NODES, own.most_nodes)
    return "exact" if fits and not is_hard else "train"


def _check_save(save: Path, case: Path, out: Path | None) -> None:
    check_writable("--save", save)
    if out is not None and out.resolve().is_relative_to(save.resolve()):
        raise InputError(f"--save: {save} is the --out folder too; choose another name")
    if save.exists() and case.exists() and save.samefile(case):
        raise InputError(f"--save: {save} is the case file itself; choose another name")
    if save.exists() and save.stat().st_size and not _is_policy(save):
        raise InputError(f"--save: {save} exists and is not a policy; remove it, or choose a name")


def _is_policy(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.json" in archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return False


def _exact(case: InputFile, display: Display, flags: dict[str, Any]) -> Report:
    model = case.model
    display.show(f"solving {model.tree_size:,.0f} nodes exactly")
    keep = (flags["keep"] or None) if flags["out"] else "cost"

    def progress(state: fx.SolveProgress) -> None:
        done = f"{state.settled:,} of {state.nodes:,} nodes settled"
        display.show(f"{state.solver}: {done}  {case.seconds:.0f} s")

    results = model.solve(
        flags["risk"],
        solver=flags["solver"],
        max_nodes=flags["max_nodes"],
        keep=keep,
        progress=progress,
    )
    cost, attrs = case.own_sense.amount(results.attrs["objective"]), results.attrs
    answer = {
        "status": attrs["status"],
        "risk": attrs["risk"],
        **Bounds(cost, cost, "exact", 0.0, case.sense).as_json(),
        "lower_bound_kind": "exact",
        "upper_bound_kind": "exact",
        "nodes": int(model.tree_size),
        "seconds": case.seconds,
    }
    facts = {
        "method": f"exact, over {model.tree_size:,.0f} nodes",
        "risk": attrs["risk"],
        "status": attrs["status"],
        "objective": number(answer["objective"]) + " (a maximum)" * (case.sense.sign < 0),
        "upper bound": "exact: the objective is the optimum",
    }
    if "prices" in attrs:
        facts["prices"] = attrs["prices"]
    if flags["out"]:
        with _shown_on_failure(case, facts):
            case.write(display, flags["out"], results)
    return answer, facts


def _trained(case: InputFile, display: Display, flags: dict[str, Any]) -> Report:
    case.check_keep(flags["keep"])
    history: dict[int, list[float]] = {}

    def progress(state: Progress) -> None:
        bounds = _bounds(state, case)
        history[state.iteration] = [case.seconds, case.sense.amount(bounds.lower)]
        display.show(f"iteration {state.iteration}  {bounds.as_line()}  {case.seconds:.0f} s")

    with options.crew(flags["workers"], flags["scheduler"]) as workers:
        display.show("training; Ctrl-C stops it and keeps the policy")
        policy = _train(case, flags, progress=progress, workers=workers)
        answer, facts = _training_report(policy, case)
        if flags["out"]:
            display.show(f"simulating {flags['paths']:,} paths")
            with _shown_on_failure(case, facts):
                results = policy.simulate(
                    flags["paths"], seed=flags["seed"], keep=flags["keep"] or None, workers=workers
                )
                case.write(display, flags["out"], results, policy)
    return answer | {"history": list(history.values())}, facts


@contextmanager
def _shown_on_failure(case: InputFile, facts: dict[str, str]) -> Iterator[None]:
    """A long solve's answer must not go down with a failure to write its results."""
    try:
        yield
    except (FlexcvxError, MemoryError, KeyboardInterrupt):
        note_facts(str(case.path), facts)
        raise


def _training_report(policy: Policy, case: InputFile) -> Report:
    from flexcvx.model import compiled
    from flexcvx.model.advice import METHOD_NAMES

    bounds, risk = _bounds(policy, case), compiled(case.model).describe(policy.risk)
    answer = {
        "method": policy.method,
        "status": policy.status,
        "risk": risk,
        **bounds.as_json(),
        "seconds": case.seconds,
        "iterations": policy.iterations,
    }
    status = _STATUSES.get(policy.status, policy.status)
    facts = {
        "method": METHOD_NAMES[policy.method],
        "risk": risk,
        "status": status,
        "iterations": f"{policy.iterations:,}",
        **bounds.as_facts(),
    }
    if case.model.cyclic:
        facts["horizon"] = "repeats for ever: the bounds are on all its cycles, discounted"
    if policy.relaxation:
        answer["relaxation"] = facts["relaxation"] = policy.relaxation
    if policy.warm_start:
        answer["warm_start"] = policy.warm_start._asdict()
        facts["warm start"] = str(policy.warm_start)
    return answer, facts


def _train(case: InputFile, flags: dict[str, Any], **training: Any) -> Policy:
    model, risk = case.model, flags["risk"]
    earlier = flags["resume"] and fx.Policy.load(flags["resume"], model, risk=risk)
    if earlier and flags["method"] not in ("auto", earlier.method):
        raise InputError(
            f"--method: the policy to resume was trained by {earlier.method}; leave it out"
        )
    names = ("gap", "iterations", "seed", "upper_bound", "checkpoint_every")
    training |= {name: flags[name] for name in names} | {"checkpoint": flags["save"]}
    if flags["time_limit"] is not None:  # with no time left, training still makes one iteration
        training["time_limit"] = max(flags["time_limit"] - case.seconds, 1e-9)
    return (
        earlier.train(**training)
        if earlier
        else model.train(risk, method=flags["method"], warm_start=flags["warm_start"], **training)
    )


def _bounds(state: Policy | Progress, case: InputFile) -> Bounds:
    return Bounds(*case.own_sense.bounds_in_costs(state), case.sense)
