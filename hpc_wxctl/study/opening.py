"""Opening a case in its output folder: every check that needs no run, and the farms."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from hpc_wxctl import __version__
from hpc_wxctl.case.case import Case, ModelSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import Controls, build
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.core.outputs import laid_out
from hpc_wxctl.core.runs import VARIANT, Result, Run
from hpc_wxctl.farm.farm import Farm, described
from hpc_wxctl.history.index import History
from hpc_wxctl.history.runner import Runner, run_apart
from hpc_wxctl.inputs.text import file_digest
from hpc_wxctl.models.builtin import mirrored
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.models.python import computed
from hpc_wxctl.optimise.guide import GUIDE, Guide
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import Held
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.problem.members import HELD_OUT, Member, Members, as_variant
from hpc_wxctl.solve.checks import check
from hpc_wxctl.solve.petsc import why_no_petsc
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.store import jacobian
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.columns import is_factored, opened, rainfall_of, read_nominal
from hpc_wxctl.store.identity import Identities
from hpc_wxctl.store.recognition import Witness, stored_fields, with_fields, with_stored_patterns
from hpc_wxctl.store.version import digest

log = logging.getLogger(__name__)

SAMPLED = (
    'rainfall is "history", as the case says or as its stored runs or given Jacobian were made: '
    "the outputs are not the rain that fell, but %s"
)


@dataclass(frozen=True, eq=False)
class Opened:
    """A case that has been checked, with its folder locked. No run has been made yet."""

    case: Case
    model: Model
    controls: Controls
    folder: Folder
    leader: Leader
    runner: Runner
    inputs: dict[str, str]  # the model's fingerprint
    guide: Guide | None
    guide_runner: Runner | None
    members: Members
    identities: Identities
    variants: dict[Member, Runner]  # each with a farm of its own, on the case's history


@dataclass(frozen=True, eq=False)
class OwnTranslation:
    """For the case's own model, which only needs its pauses and members filled in."""

    controls: Controls
    members: Members

    def request(self, run: Run) -> Run:
        return self.members.request(self.controls.paused(run))

    def response(self, result: Result) -> Result:
        return result

    def gradient(self, by_cell: Mapping[float, Mapping[str, Array]]) -> Array:
        return self.controls.gradient(by_cell)


def posed(
    settings: ProblemSettings,
    controls: Controls,
    surface: Surface,
    nominal: Array | None,
    unperturbed: Array | None = None,
) -> Problem:
    """Without the nominal outputs, this only finds bad files and goals beyond the limits."""
    outputs = np.ones(surface.length) if nominal is None else nominal
    space = controls.space(settings.weights, settings.p, settings.times)
    places = controls.places() if settings.sites else None
    problem = pose(settings, outputs, surface, space, len(controls), places, unperturbed)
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
    if case.jacobian:
        _check_given(case.jacobian.file, controls)
    if surface := model.surface():
        surface = laid_out(surface, model.named)
        for settings in case.problems:
            posed(settings, controls, surface, None)
        if case.until and surface.period and case.until <= surface.period[1]:
            raise InputError(
                f"[verify] until = {case.until:g} must lie beyond the period's end, "
                f"{surface.period[1]:g} s"
            )
    if case.until and not (surface and surface.period):
        raise InputError(f"[verify] until needs a model that can run on, and {model.label} cannot")
    if case.storm and not model.has_storm:
        raise InputError(f"[verify] storm needs clouds and wind, and {model.label} gives none")
    return controls


def _check_given(path: Path, controls: Controls) -> None:
    if (columns := read_nominal(path)[1]) != len(controls):
        raise InputError(
            f"{path} has {columns:,} columns, but the controls are {controls.describe()}"
        )
    with opened(path) as file:
        if is_factored(file):
            raise InputError(
                f"{path} holds a search's Jacobian as two factors, and [jacobian] file needs its "
                "columns. Add the problems to that search's own case, or write the columns to a "
                "new file with open_jacobian(...).save(...)"
            )


@contextmanager
def open_campaign(
    case: Case, out: Path, leader: Leader, deadline: float = math.inf
) -> Iterator[Opened]:
    """Check the case, lock the folder, and refuse it if it holds another case's runs."""
    folder = Folder(out)
    case = _with_stored_rainfall(case, folder)
    with ExitStack() as stack:
        model = stack.enter_context(described(case.model, case.farm, str(out.resolve())))
        controls, inputs = examine(case, model), model.fingerprint()
        earlier_release = folder.manifest and not folder.manifest.get("storm")
        if not model.has_storm or (earlier_release and not case.storm):  # its cost stays as it was
            case = case.without_storm()
        members = Members(case.members, model, controls)
        guide = guide_of(case, model, controls, members, str(out.resolve()))
        found = list(variants_of(case, model, controls, str(out.resolve())))
        stack.enter_context(folder.locked())

        def farm(settings: ModelSettings, model: Model) -> Farm:
            made = Farm(
                leader,
                settings,
                case.farm,
                owner=str(out.resolve()),
                batch=model.batch,
                gradient_batch=model.gradient_batch,
                deadline=deadline,
                publish=lambda tally: folder.publish(asdict(tally)),
            )
            return stack.enter_context(closing(made))

        own_farm, known = farm(case.model, model), Identities(folder)
        controls = _claim(case, folder, known, model, inputs, controls, members, own_farm)
        names = {each.key: each.name for each in (*members.planned, *members.held_out)}
        translation: Held = Held.everywhere(leader, OwnTranslation(controls.outline(), members))
        runner = Runner(History(folder.runs), own_farm, translation, folder, members=names)
        stack.enter_context(_logging_to(folder.log))
        _log_stack(leader, folder)
        own_farm.warn_of_idle_nodes()
        log.info("%s, %s", model.label, controls.describe())
        if (surface := model.surface()) and surface.sampling:
            log.warning(SAMPLED, surface.sampling)
        variants, cheap = {}, None
        for each, settings, other in found:
            each = replace(each, key=_model_key(known, each.key, other, VARIANT))
            named, its_farm = {each.key: each.name}, farm(settings, other)
            variants[each] = Runner(runner.history, its_farm, translation, folder, VARIANT, named)
        found.clear()  # of their initial states
        if guide:
            key = _model_key(known, digest(sorted(guide.model.fingerprint().items())), guide.model)
            history = History(folder.runs / f"guide-{key[:12]}")
            translation = Held.everywhere(leader, guide.translation)
            cheap = Runner(history, farm(guide.settings, guide.model), translation, folder, GUIDE)
        known.save()
        own = case, model, controls, folder, leader, runner, inputs
        yield Opened(*own, guide, cheap, members, known, variants)


def _claim(
    case: Case,
    folder: Folder,
    known: Identities,
    model: Model,
    inputs: dict[str, str],
    controls: Controls,
    members: Members,
    farm: Farm,
) -> Controls:
    """Refuse another case's folder, but not for round-off. Returns the controls as it has them."""

    def outputs(run: Run) -> Array | None:
        result = run_apart(farm, folder, members.request(controls.paused(run)), "repeated run")
        return result.outputs if isinstance(result, Result) else None

    state, witness = computed(model), Witness(folder, outputs)
    stored = {} if known.has("problem") else stored_fields(folder)
    controls, described = with_stored_patterns(controls, folder)
    now, then = inputs | described | _source(case), folder.manifest.get("fingerprint", {})
    changed = {name for name in now | then if now.get(name) != then.get(name)}
    in_doubt = known.missing and changed and changed <= state.keys() & then.keys()
    if in_doubt and witness.same_state(controls.fields, stored):
        now = then
    now |= {name: known.key(now[name], name, [values]) for name, values in state.items()}
    folder.claim(now, storm=True, **case.model.model_dump(include={"rainfall"}))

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
    """The key that the folder first gave to this member, variant or guide."""
    state = computed(model)
    given = [item for item in model.fingerprint().items() if item[0] not in state]
    return known.key(key, f"{role} {digest(given)}", state.values()) if state else key


def guide_of(
    case: Case, model: Model, controls: Controls, members: Members, owner: str = ""
) -> Guide | None:
    """The case's guide, after every check that needs no run."""
    if not case.search or case.search.method != "guided":
        return None
    chosen, lacks = (case.guide, []) if case.guide else mirrored(case.model)
    settings = chosen.giving(case.outputs)
    notes = [f"The guide leaves out, or only approximates: {'; '.join(lacks)}."] if lacks else []
    try:
        with described(settings, case.farm, owner) as cheap:
            return Guide(settings, cheap, model, controls, members, notes)
    except InputError as error:
        raise InputError(
            f'the guide: {error}. Name another as [guide], or set method = "boxes"'
        ) from None


def variants_of(
    case: Case, model: Model, controls: Controls, owner: str = ""
) -> Iterator[tuple[Member, ModelSettings, Model]]:
    """Each of the case's variants, after every check that needs no run."""
    for name, settings in case.variants.items():
        try:
            with described(settings, case.farm, owner) as other:
                yield as_variant(name, other, model, controls), settings, other
        except InputError as error:
            raise InputError(f"[verify] variants: {name}: {error}") from None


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
