"""What surrounds a training run: its warm start, its checkpoints and the advice at its end."""

from flexcvx import notices
from flexcvx.model import policy_file, warm_start
from flexcvx.model.advice import METHOD_NAMES, advice
from flexcvx.model.compiled import Compiled
from flexcvx.model.methods import Learnt
from flexcvx.model.portfolio import Risk
from flexcvx.training.deadline import Deadline
from flexcvx.training.earlier import Earlier, Reuse
from flexcvx.training.options import Options


def train_anew(
    model: Compiled,
    method: str,
    risk: Risk | None,
    options: Options,
    deadline: Deadline,
    saved: policy_file.Stored | None,
) -> Learnt:
    """Train from nothing, or from what a `saved` policy for a similar model can hand over."""
    risks = model.risks(risk)
    if saved is None:
        learnt = Learnt.nothing(method, model.scaled, risks, options)
        train(model, learnt, options, deadline)
        return learnt
    header, table = saved.header, saved.table
    with policy_file.reading(saved.source):
        problem = warm_start.scaling_for(model, header, table)
        earlier = warm_start.compared(problem, model, risks, header, table)
        usual = header["method"] if warm_start.has_same_states(model, header) else None
    learnt = Learnt.nothing(method, problem, risks, options, usual)
    with policy_file.reading(saved.source):
        reuse = learnt.take_over(earlier, options, deadline)
    train(model, learnt, options, deadline, (earlier, reuse))
    if header["method"] != learnt.method:
        notices.warn(
            f"warm_start: was trained by {METHOD_NAMES[header['method']]}, and this model by "
            f"{METHOD_NAMES[learnt.method]}, so nothing was reused; set the method to keep to one"
        )
    return learnt


def train(
    model: Compiled,
    learnt: Learnt,
    options: Options,
    deadline: Deadline,
    warm: tuple[Earlier, Reuse | None] | None = None,
) -> None:
    def save() -> None:
        if options.checkpoint is not None:
            policy_file.write(options.checkpoint, model, learnt)

    learnt.train(options, deadline, save, model.sense, warm)
    if learnt.record.status in ("stalled", "time_limit") and (note := advice(model, learnt)):
        notices.warn(note)
