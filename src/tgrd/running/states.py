"""How each stage that `tgrd run` started is doing, by Slurm, its log and dvc.lock. It takes no lock."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from tgrd.running import logs
from tgrd.running.ledger import Entry, Ledger, is_alive, lock_digests
from tgrd.running.squeue import SlurmJob, final_states, has_slurm, queued_jobs

Word = Literal["done", "running", "queued", "failed", "cancelled"]
_OUT_OF_MEMORY = re.compile(r"oom[-_]kill|[Ee]xceeded (job |step )?memory limit")  # in Slurm's words
_KILLED = re.compile(r"exited with (-9|137)\b|Signal 9 \(SIGKILL\)|killed by signal: Killed")
_MORE_MEMORY = "Ask for more with --mem, or lower runtime.workers."


@dataclass(frozen=True)
class State:
    entry: Entry
    word: Word
    cause: str = ""  # of a bad end: error, memory, time_limit, node, cancelled, dependency or unknown
    reason: str = ""  # a sentence for the user
    progress: dict[str, Any] = field(default_factory=dict)  # see `logs.progress_figures`

    @property
    def is_active(self) -> bool:
        return self.word in ("running", "queued")


def read_states(ledger: Ledger) -> dict[str, State]:
    """Return the state of each stage in the ledger, by its id."""
    entries = ledger.entries.values()
    unfinished = [entry.job for entry in entries if entry.job and logs.ending(entry.log) != logs.DONE]
    asks_slurm = bool(unfinished) and has_slurm()
    queue = {job.id: job for job in queued_jobs()} if asks_slurm else {}
    finals = final_states([job for job in unfinished if job not in queue]) if asks_slurm else {}
    digests, lives = functools.cache(lock_digests), functools.cache(is_alive)
    states: dict[str, State] = {}
    for entry in entries:
        if job := queue.get(entry.job or ""):
            state = _in_queue(entry, job, states)
        elif entry.runner and lives(entry.runner) and not logs.ending(entry.log):
            state = (
                _running(entry) if entry.log.exists() else _unstarted(entry, states, State(entry, "queued"))
            )
        else:
            state = _ended(entry, finals.get(entry.job or "", ""), states)
        is_unfinished = state.word in ("failed", "cancelled")
        if is_unfinished and digests(entry.combination).get(entry.name, entry.recorded) != entry.recorded:
            state = State(entry, "done")  # by another command, such as `dvc repro`
        states[entry.id] = state
    return states


def _running(entry: Entry) -> State:
    return State(entry, "running", progress=logs.progress_figures(entry.log))


def _in_queue(entry: Entry, job: SlurmJob, states: Mapping[str, State]) -> State:
    if job.state in ("RUNNING", "COMPLETING"):
        return _running(entry)
    reason = "" if job.reason in ("Dependency", "None") else f"Slurm's reason is {job.reason}."
    return _unstarted(entry, states, State(entry, "queued", reason=reason))


def _unstarted(entry: Entry, states: Mapping[str, State], otherwise: State) -> State:
    """A stage will never start if one that it needs has ended badly."""
    for need in (states[name] for name in entry.needs if name in states):
        if need.cause == "dependency":
            return State(entry, "cancelled", "dependency", need.reason)
        if need.word in ("failed", "cancelled"):
            how = "failed" if need.word == "failed" else "was cancelled"
            return State(entry, "cancelled", "dependency", f"It needs {need.entry.id}, which {how}.")
    return otherwise


def _ended(entry: Entry, final: str, states: Mapping[str, State]) -> State:
    """`final` is how Slurm says that the job ended, if it does. Its words in the log outlast its memory."""
    text, ending = logs.last_attempt(entry.log), logs.ending(entry.log)
    if ending == logs.DONE or final == "COMPLETED":
        return State(entry, "done")
    if final == "OUT_OF_MEMORY" or _OUT_OF_MEMORY.search(text):
        return State(entry, "failed", "memory", f"Slurm killed it for using too much memory. {_MORE_MEMORY}")
    if final == "TIMEOUT" or "DUE TO TIME LIMIT" in text:
        return State(entry, "failed", "time_limit", "It reached its time limit. Ask for more with --time.")
    if final in ("NODE_FAIL", "BOOT_FAIL") or "DUE TO NODE FAILURE" in text:
        return State(entry, "failed", "node", "Its node failed.")
    if not text and final != "FAILED":
        return _unstarted(entry, states, State(entry, "cancelled", "cancelled", "It had not started."))
    if final == "CANCELLED" or ending == logs.STOPPED or "CANCELLED AT" in text:
        return State(entry, "cancelled", "cancelled", "It was stopped while it ran.")
    if _KILLED.search(text):
        cure = _MORE_MEMORY if entry.job else "Lower --jobs or runtime.workers."
        return State(entry, "failed", "memory", f"It was killed, most likely for lack of memory. {cure}")
    if ending == logs.FAILED or final == "FAILED" or "Traceback" in text:
        return State(entry, "failed", "error", logs.error_line(entry.log))
    return State(entry, "failed", "unknown", "It ended without a word, as when its machine goes down.")
