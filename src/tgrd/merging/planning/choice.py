"""The ways to merge, and choosing one from what the images show."""

from tgrd.common.errors import UserError, did_you_mean, listed
from tgrd.merging.job import Job, Method
from tgrd.merging.methods import join
from tgrd.merging.methods.distil import method as distil
from tgrd.merging.methods.graft import method as graft
from tgrd.merging.planning.cost import has_layers

METHODS: dict[str, Method] = {
    "join": join,
    "graft": graft,
    "distil": distil,
}


def require_known(method: str, has_student: bool) -> None:
    if method not in (known := ["auto", *METHODS]):
        raise UserError(
            f"--method: there is no {method!r}.{did_you_mean(method, known)} Use: {listed(known)}."
        )
    if has_student and method in ("join", "graft"):
        raise UserError(
            f"--student is for distil: a {method} keeps the models' own networks. Drop one of them."
        )


def choose(job: Job) -> tuple[str, str]:
    """Return the name of the method, and the reason for it."""
    asked = job.settings.method
    require_known(asked, job.settings.student)
    for name in job.given_by:
        is_results = job.models[name].spec.family == "results"  # no network to keep
        must_be_learned = asked != "join" and (is_results or job.images is not None or asked != "auto")
        must_be_learned &= not (job.keeps_extras and job.extras(name))
        if must_be_learned and not has_layers(job.models[name]) and (few := job.too_few(name)):
            keeping = "" if is_results else " --method join keeps it whole."
            raise UserError(
                f"{name} gives only boxes, so its classes can be learned only from images, and these hold "
                f"too few boxes of {len(few)} of them: {listed(few, 100)}. Add --data with images of them, "
                f"labelled or not, or leave them out with --classes.{keeping}"
            )
    if asked != "auto":
        return asked, "it was asked for"
    if job.images is None and job.settings.student:
        raise UserError("--student learns from images. Add --data, or drop --student to join the models.")
    if job.images is None:
        return "join", "there are no images to train on"
    if job.improved:
        return "graft", "--improve keeps every other class of the first model exactly"
    if job.keeps_extras and (name := next(filter(job.extras, job.given_by), "")):
        return "graft" if job.first else "join", f"one network would lose the {job.extras(name)} of {name}"
    if not job.at_risk:
        return "distil", "the images show every class"
    if job.settings.student:
        raise UserError(
            f"The student would lose {len(job.at_risk)} classes that the images hardly show: "
            f"{listed(job.at_risk, 100)}. Add images of them, leave them out with --classes, drop --student, "
            "or accept the loss with --method distil."
        )
    return "graft", f"the images do not show {len(job.at_risk)} of the classes, which one network would lose"


def may_train(job: Job) -> bool:
    """Tell, before any image is labelled, whether labelling could lead to a training.

    Such a job takes every gap in the labels to be full of objects. What is refused or left whole even
    then is so whatever the models find.
    """
    try:
        method, _ = choose(job)
        return method != "join" and bool(METHODS[method].outline(job).trainings)
    except UserError:  # the plan will raise it
        return False
