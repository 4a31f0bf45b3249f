"""A case at work in its output folder: its model, controls, runs and questions."""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl import __version__
from hpc_wxctl.case.case import Case, ModelSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import Controls, build
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm.farm import Farm, described
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.inputs.text import file_digest
from hpc_wxctl.models.builtin import guide_for
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.models.python import computed
from hpc_wxctl.optimise.guide import Guide
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.problem.goals import across, pose, with_margin
from hpc_wxctl.problem.members import HELD_OUT, Member, Members
from hpc_wxctl.solve.checks import check
from hpc_wxctl.solve.petsc import why_no_petsc
from hpc_wxctl.solve.problem import Problem, Solution
from hpc_wxctl.store import jacobian
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.columns import opened, rainfall_of, read_nominal
from hpc_wxctl.store.history import History, Use
from hpc_wxctl.store.identity import Identities
from hpc_wxctl.store.recognition import Witness, stored_fields, with_fields, with_stored_patterns
from hpc_wxctl.store.space import space_parts
from hpc_wxctl.store.version import digest

log = logging.getLogger(__name__)

MOST_TRIALS = 250
FIRST_TRIALS = 16
TRIALS_PER_OUTPUT = 6
REFINEMENT_SHARE = 0.6  # of max_runs, at most
PLANNING_ROUNDS = 9  # the runs of each member that a plan is expected to take
PLANNING_SHARE = 0.75  # of the runs that the uncontrolled members leave, at most
MET = "%s: the uncontrolled run meets %s already (a fraction of 90%% is written 0.9)"
MET_UNPERTURBED = "%s: the unperturbed state meets %s already; the plan is for members that don't"
SAMPLED = (
    'rainfall is "history", as the case says or as its stored runs or given Jacobian were made: '
    "the outputs are not the rain that fell, but %s"
)


@dataclass(frozen=True, eq=False)
class Question:
    """A `[[problems]]` table, posed on the case's controls."""

    settings: ProblemSettings
    problem: Problem  # on the unperturbed state
    members: tuple[Member, ...] = ()  # that are planned with
    pose_on_members: Callable[[], list[Problem]] = list  # which takes a run of each
    first_key: Callable[[Question], str] | None = None  # gives the key that its folder knows

    @cached_property
    def by_member(self) -> list[Problem]:
        return self.pose_on_members()

    @cached_property
    def joint(self) -> Problem | None:
        """One problem on the outputs of all those members."""
        names = (member.name for member in self.members)
        problems = dict(zip(names, self.by_member, strict=True))
        return across(problems, self.settings.share) if problems else None

    @cached_property
    def posed(self) -> Problem:
        """What the solver is given."""
        return with_margin(self.joint, self.settings.margin or 0.0) if self.joint else self.problem

    @cached_property
    def key(self) -> str:
        """Changes with what is asked, and not with its name or with `max_trials`."""
        return self.first_key(self) if self.first_key else self.digest()

    def digest(self, space: object = None) -> str:
        """Of all that is asked. `space` stands in for the bounds, weights and basis."""
        problem = self.problem
        rows = [(r.matrix, r.lower, r.upper) for r in (problem.goal, problem.limits) if r]
        norm = problem.norm.p, problem.norm.l2_share
        space = space or space_parts(problem.space)
        sites = [problem.sites.most] if problem.sites else []
        settings, keys = self.settings, [member.key for member in self.members]
        members: list[Any] = [keys, settings.share, settings.margin] if keys else []
        if keys and not problem.goal.violation(problem.nominal):
            members.append(settings.goal)  # all fractions of no rain give the same rows
        return digest(rows, norm, space, problem.budget, settings.tolerance, *sites, *members)

    @property
    def planning_runs(self) -> int:
        """What its members are expected to take, and the last run of the unperturbed state."""
        return 1 + len(self.members) * min(PLANNING_ROUNDS, most_trials(self.settings))

    def expected_runs(self, solution: Solution) -> int:
        """Enough to learn anew how each binding output responds."""
        if self.members:
            return self.planning_runs
        multipliers = np.abs(solution.multipliers)
        binding = int(np.count_nonzero(multipliers > 1e-6 * multipliers.max()))
        return min(FIRST_TRIALS + TRIALS_PER_OUTPUT * binding, most_trials(self.settings))


def most_trials(settings: ProblemSettings) -> int:
    """Without a tolerance, an answer is run once and not refined."""
    return 1 if settings.tolerance is None else settings.max_trials or MOST_TRIALS


class Budget:
    """How `max_runs` is shared between a search and the runs that verify and refine."""

    def __init__(
        self, max_runs: int, questions: Sequence[Question], controls: Controls, runner: Runner
    ) -> None:
        self.max_runs, self._questions, self._runner = max_runs, questions, runner
        self.cost = 1 + any(group.central for group in controls.groups)  # in runs, of a column
        self.refining = sum(most_trials(question.settings) > 1 for question in questions)
        self.refines_all = self.refining == len(questions)
        members = max((len(question.members) for question in questions), default=0)
        planning = sum(question.planning_runs for question in questions) if members else 0
        left, first_columns = max_runs - members, 2 * len(controls.groups) * self.cost
        planning = min(planning, int(PLANNING_SHARE * left), left - 1 - first_columns)
        self._kept = max(planning, len(questions) * (1 + members))

    def exhausted(self) -> InputError:
        return InputError(
            f"[search] max_runs leaves no run for this method, after the {self._runner.spent} made "
            "and those set aside to verify; raise it"
        )

    def runs(self, trials: int = 0) -> int:
        """How many more runs leave this many trials, and those that no problem can do without."""
        return max(self.max_runs - max(trials, self._kept) - self._runner.spent, 0)

    def columns(self, solutions: Sequence[Solution] = ()) -> int:
        """How many more columns leave enough runs to refine these answers."""
        wanted = sum(map(Question.expected_runs, self._questions, solutions))
        return self.runs(min(wanted, int(REFINEMENT_SHARE * self.max_runs))) // self.cost


@dataclass(frozen=True, eq=False)
class Campaign:
    """All that the stages work with."""

    case: Case
    model: Model
    controls: Controls
    folder: Folder
    leader: Leader
    runner: Runner
    inputs: dict[str, str]  # the model's fingerprint
    guide: Guide | None
    members: Members
    identities: Identities

    @property
    def farm(self) -> Farm:
        return self.runner.farm

    @cached_property
    def nominal(self) -> Array:
        return self.runner.nominal().outputs

    @cached_property
    def surface(self) -> Surface:
        outputs = self.nominal.size
        surface = self.model.surface() or Surface.of_length(outputs)
        if math.prod(surface.shape) != outputs:
            raise InputError(
                f"the model gave {outputs} outputs, but their coordinates are {surface.shape}"
            )
        return surface

    @cached_property
    def questions(self) -> list[Question]:
        """Posed before any column is run, so that a bad problem is refused before the cost."""
        questions = [
            Question(
                each,
                self.pose(each, self.nominal),
                self.members.planned if each.tables else (),
                partial(self._pose_on_members, each),
                self._first_key,
            )
            for each in self.case.problems
        ]
        for each in questions:
            if each.problem.limits is None and not each.problem.goal.violation(self.nominal):
                words = MET_UNPERTURBED if each.members else MET
                log.warning(words, each.settings.name, each.settings.goal)
        self.runner.counts = lambda use: _serves(use, self.case, questions, self.members)
        return questions

    def _first_key(self, question: Question) -> str:
        """Bounds and weights are computed from the state, so it is known by what they come from."""
        settings, groups = question.settings, self.controls.groups
        shapes = [(g.bounds, g.scale, g.basis.record().get("cells")) for g in groups]
        planned = [member.key for member in self.members.planned]
        given = question.digest([shapes, settings.weights, settings.times, planned])
        key = self.identities.key(question.digest(), f"problem {given}")
        key = self._key_of_plan(question, key) if question.members else key
        self.identities.save()
        return key

    def _key_of_plan(self, question: Question, key: str) -> str:
        """Tell apart goals that agree on the unperturbed state, but not on other members.

        `cap = 0.9` and `cap_mm = 9` may do so. They differ on made-up outputs, and the first to
        come keeps `key`. An older folder's plan keeps it if its stored miss is that of this goal.
        """
        problem = question.problem
        made_up: Array = -math.pi * np.arange(1, self.nominal.size + 1, dtype=np.float64)
        goal = pose(
            question.settings, made_up, self.surface, problem.space, len(self.controls)
        ).goal
        sides = digest(np.array([goal.lower, goal.upper], dtype=np.float32))
        plan = (
            None if self.identities.has(f"plan {key}") else self.folder.solves.get(f"answer-{key}")
        )
        if plan and question.joint:
            miss = question.joint.miss(plan["outputs"])
            if not np.isclose(plan["trials"][plan["trials"][:, 1] == plan["norm"], 2], miss).any():
                return digest(key, sides)
        return key if self.identities.key(sides, f"plan {key}") == sides else digest(key, sides)

    def pose(self, settings: ProblemSettings, nominal: Array) -> Problem:
        """A problem for one state, given its uncontrolled outputs."""
        return _posed(settings, self._bounded, self.surface, nominal)

    @cached_property
    def uncontrolled(self) -> list[Array]:
        """The outputs of each member that is planned with. No plan may leave one out."""
        runner, members = self.runner, self.members.planned
        keys = [runner.ask(Run(member=each.key), "member", member=each.key) for each in members]
        results = runner.finish(keys, "members") if keys else []
        if failed := [m.name for m, result in zip(members, results, strict=True) if not result]:
            raise WxctlError(
                f"the uncontrolled run of {', '.join(failed)} kept failing, and a plan must hold "
                f"for every member: {runner.last_failure}"
            )
        return [result.outputs for result in results if result]

    def _pose_on_members(self, settings: ProblemSettings) -> list[Problem]:
        return [self.pose(settings, each) for each in self.uncontrolled if settings.tables]

    @cached_property
    def _bounded(self) -> Controls:
        return self.controls.leaving(self.members.least)

    @property
    def max_runs(self) -> int:
        """What search and refinement may spend, once the final runs are set aside."""
        if not self.case.search:
            return sys.maxsize
        return self.case.search.max_runs - self.case.final_runs(len(self.members.held_out))

    def create_jacobian(self, controls: Controls, columns: Any = None) -> None:
        """Lay out `jacobian.h5`, with all of its columns if they are known."""
        meaning = self.case.model.model_dump(include={"rainfall"})
        if self.case.search and self.case.search.method != "adjoint":
            meaning["estimated"] = self.case.search.method
        jacobian.create(
            self.folder.jacobian, controls, self.nominal, columns, self.surface, meaning
        )


def _serves(use: Use, case: Case, questions: Sequence[Question], members: Members) -> bool:
    """Whether a run serves the case as it now stands, and so counts against `max_runs`."""
    among = members.held_out if use.purpose == HELD_OUT else members.planned
    about_one = use.purpose == HELD_OUT or "member" in use.details
    if about_one and all(use.details.get("member") != member.key for member in among):
        return False
    if "problem" in use.details:
        return any(use.details["problem"] == question.key for question in questions)
    searching = case.search.purposes if case.search else ()
    return use.purpose in ("nominal", "member", case.verify and "longer", *searching)


def _posed(
    settings: ProblemSettings, controls: Controls, surface: Surface, nominal: Array | None
) -> Problem:
    """Without the nominal outputs, this only finds bad files and goals beyond the limits."""
    outputs = np.ones(math.prod(surface.shape)) if nominal is None else nominal
    space = controls.space(settings.weights, settings.p, settings.times)
    places = controls.places() if settings.sites else None
    problem = pose(settings, outputs, surface, space, len(controls), places)
    check(problem, len(controls), outputs.size, nominal_known=nominal is not None)
    return problem


def examine(case: Case, model: Model) -> Controls:
    """The case's controls, after every check that needs no run."""
    controls = build(case.controls, model)
    model.check(controls.paused(Run()))
    if case.search:
        case.search.check(case.controls, len(case.problems))
        if case.search.method in ("adjoint", "guided") and not any(p.tables for p in case.problems):
            raise InputError(f'method = "{case.search.method}" needs a goal on the rainfall')
        if case.search.method == "adjoint" and not model.has_adjoint:
            raise InputError(
                f'method = "adjoint" needs a model that has one, and {model.label} does not; '
                'use "guided" or "boxes"'
            )
        if case.search.method == "adjoint":
            model.check(controls.paused(Run(weights=np.ones(1))))
    if case.jacobian and (columns := read_nominal(case.jacobian.file)[1]) != len(controls):
        raise InputError(
            f"{case.jacobian.file} has {columns:,} columns, but the controls are "
            f"{controls.describe()}"
        )
    if surface := model.surface():
        for settings in case.problems:
            _posed(settings, controls, surface, None)
        if case.verify and surface.period and case.verify.until <= surface.period[1]:
            raise InputError(
                f"[verify] until = {case.verify.until:g} must lie beyond the period's end, "
                f"{surface.period[1]:g} s"
            )
    if case.verify and not (surface and surface.period):
        raise InputError(f"[verify] until needs a model that can run on, and {model.label} cannot")
    return controls


@contextmanager
def open_campaign(
    case: Case, out: Path, leader: Leader, deadline: float = math.inf
) -> Iterator[Campaign]:
    """Check the case, lock the folder, and refuse it if it holds another case's runs."""
    folder = Folder(out)
    case = _with_stored_rainfall(case, folder)
    with ExitStack() as stack:
        model = stack.enter_context(described(case.model, case.farm, str(out.resolve())))
        controls, inputs = examine(case, model), model.fingerprint()
        members = Members(case.members, model, controls)
        guide = guide_of(case, model, controls, members, str(out.resolve()))
        stack.enter_context(folder.locked())

        def runner(settings: ModelSettings, model: Model, runs: Path, /, **keys: Any) -> Runner:
            farm = Farm(
                leader,
                settings,
                case.farm,
                owner=str(out.resolve()),
                batch=model.batch,
                gradient_batch=model.gradient_batch,
                deadline=deadline,
                publish=lambda tally: folder.publish(asdict(tally)),
            )
            stack.callback(farm.close)
            return Runner(History(runs), farm, folder.keep_failure, farm.width, **keys)

        def request(run: Run) -> Run:
            return controls.paused(members.request(run))

        own, known = runner(case.model, model, folder.runs, request=request), Identities(folder)
        controls = _claim(case, folder, known, model, inputs, controls, members, own)
        own.members = {each.key: each.name for each in (*members.planned, *members.held_out)}
        stack.enter_context(_logging_to(folder.log))
        _log_stack(leader, folder)
        own.farm.warn_of_idle_nodes()
        log.info("%s, %s", model.label, controls.describe())
        if (surface := model.surface()) and surface.sampling:
            log.warning(SAMPLED, surface.sampling)
        if guide:
            key = _model_key(known, digest(sorted(guide.model.fingerprint().items())), guide.model)
            runs = folder.runs / f"guide-{key[:12]}"
            keys = {"model": "guide", "request": guide.request, "response": guide.response}
            guide.runner = runner(guide.settings, guide.model, runs, **keys)
        known.save()
        yield Campaign(case, model, controls, folder, leader, own, inputs, guide, members, known)


def _claim(
    case: Case,
    folder: Folder,
    known: Identities,
    model: Model,
    inputs: dict[str, str],
    controls: Controls,
    members: Members,
    runner: Runner,
) -> Controls:
    """Refuse another case's folder, but not for round-off. Returns the controls as it has them."""

    def outputs(run: Run) -> Array | None:
        [result] = replace(runner, history={}, failures={}).run([run], "check", "repeated run")
        return result.outputs if result else None

    state, witness = computed(model), Witness(folder, runner.history, outputs)
    stored = {} if known.has("problem") else stored_fields(folder)
    controls, described = with_stored_patterns(controls, folder)
    now, then = inputs | described | _source(case), folder.manifest.get("fingerprint", {})
    changed = {name for name in now | then if now.get(name) != then.get(name)}
    in_doubt = known.missing and changed and changed <= state.keys() & then.keys()
    if in_doubt and witness.same_state(controls.fields, stored):
        now = then
    now |= {name: known.key(now[name], name, [values]) for name, values in state.items()}
    folder.claim(now, **case.model.model_dump(include={"rainfall"}))

    earlier: dict[str, str] = {}
    if state and members.own:
        if known.missing:
            both = {"member": members.planned, HELD_OUT: members.held_out}
            earlier = witness.member_keys({k: [m.key for m in each] for k, each in both.items()})
        members.rename(
            lambda key, member: _model_key(known, earlier.get(key, key), member, "member")
        )
    return with_fields(controls, stored) if stored else controls


def _model_key(known: Identities, key: str, model: Model, role: str = "guide") -> str:
    """The key that the folder first gave to this member or guide."""
    state = computed(model)
    given = [item for item in model.fingerprint().items() if item[0] not in state]
    return known.key(key, f"{role} {digest(given)}", state.values()) if state else key


def guide_of(
    case: Case, model: Model, controls: Controls, members: Members, owner: str = ""
) -> Guide | None:
    """The case's guide, after every check that needs no run."""
    if not case.search or case.search.method != "guided":
        return None
    settings = case.guide or guide_for(case.model)
    try:
        with described(settings, case.farm, owner) as cheap:
            return Guide(settings, cheap, model, controls, members)
    except InputError as error:
        raise InputError(
            f'the guide: {error}. Name another as [guide], or set method = "boxes"'
        ) from None


def _with_stored_rainfall(case: Case, folder: Folder) -> Case:
    """Stored runs and given columns keep their meaning, which is "history" if they don't say."""
    if "rainfall" not in type(case.model).model_fields:
        return case
    chosen, manifest = case.model.model_dump(exclude_unset=True).get("rainfall"), folder.manifest
    stored = manifest.get("rainfall", "history") if manifest else None
    if case.jacobian:
        with opened(case.jacobian.file) as file:
            stored = rainfall_of(file) or chosen or stored or "history"
        if chosen not in (None, stored):
            raise InputError(
                f'{case.jacobian.file} was made with rainfall = "{stored}", and this case has '
                f'"{chosen}"; change that key, or measure the columns anew'
            )
    model = case.model.model_copy(update={"rainfall": chosen or stored or "exact"})
    return case.model_copy(update={"model": model})


def _source(case: Case) -> dict[str, str]:
    """Where the columns come from, since one source's would overwrite another's."""
    if case.jacobian:
        return {"[jacobian] file": file_digest(case.jacobian.file)}
    return {"[search]": "given"} if case.search else {}


def _log_stack(leader: Leader, folder: Folder) -> None:
    no_mpi_io, no_petsc = leader.call(jacobian.why_one_writer, folder.path), why_no_petsc()
    store = "serial HDF5 (one writing rank)" if no_mpi_io else "parallel HDF5"
    algebra = "NumPy in PETSc's place" if no_petsc else "PETSc"
    ranks = f"{leader.size} ranks" if leader.size > 1 else "1 rank"
    causes = "; ".join(filter(None, (no_mpi_io, no_petsc)))
    log.info(f"wxctl {__version__} on {ranks}, with {store} and {algebra}{causes and ': '}{causes}")


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """On a full disk, stderr still has the line."""


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    handler = _LogFile(path, encoding="utf-8", errors="replace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%F %T"))
    package = logging.getLogger("hpc_wxctl")
    package.addHandler(handler)
    try:
        yield
    finally:
        package.removeHandler(handler)
        with suppress(OSError):
            handler.close()
