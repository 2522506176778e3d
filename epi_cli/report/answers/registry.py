"""Each command's answer."""

from epi_cli.findings import Severity
from epi_cli.report.answers.answer import Answer
from epi_cli.report.answers.decisions import add_decisions
from epi_cli.report.answers.fitting import answer_diagnosis, answer_fit, answer_sweep
from epi_cli.report.answers.forecasts import answer_combination, answer_prediction, answer_scores
from epi_cli.report.answers.reproduction import add_reproduction
from epi_cli.report.answers.sensitivity import answer_sensitivity
from epi_cli.report.answers.simulation import answer_plan, answer_simulation, answer_variants
from epi_cli.store.run import Run

_ANSWERS = {
    "simulate": answer_simulation,
    "fit": answer_fit,
    "predict": answer_prediction,
    "combine": answer_combination,
    "score": answer_scores,
    "compare-variants": answer_variants,
    "diagnose": answer_diagnosis,
    "sweep": answer_sweep,
    "optimize": answer_plan,
    "sensitivity": answer_sensitivity,
}


def answer_of(run: Run) -> Answer:
    answer = _ANSWERS[run.manifest["command"]](run)
    answer.data = run.data_in_words
    if run.is_unusable and run.manifest["command"] != "sweep":
        answer.headline, answer.findings, answer.tables = run.results["verdict"], [], []
        answer.points = run.messages(Severity.FAILURE)
    else:
        add_reproduction(answer, run)
        add_decisions(answer, run)
    if run.results.get("doubts"):
        answer.is_good, answer.points = False, [*run.messages(Severity.MAJOR), *answer.points]
    if periods := run.results.get("periods"):
        answer.points.append(periods)
    return answer
