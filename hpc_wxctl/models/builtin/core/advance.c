/* The time step: third-order Runge–Kutta with sound steps inside (Wicker and Skamarock 2002). */
#include "model.h"

static void run_on(const Model *model, Process *process, const Sweep *sweep, int slab) {
    const unsigned mode = flush_subnormals();
    process(model, sweep, slab);
    restore_mode(mode);
}

/* A process writes only its own slab, and nothing that it reads from others. So the result is the
 * same on any number of threads. */
static void each_slab(const Model *model, Process *process, const Sweep *sweep) {
#ifdef _OPENMP
    if (model->setup.threads > 1) {
#pragma omp parallel for schedule(static) num_threads(model->setup.threads)
        for (int slab = 0; slab < model->setup.slabs; slab++)
            run_on(model, process, sweep, slab);
        return;
    }
#endif
    for (int slab = 0; slab < model->setup.slabs; slab++)
        run_on(model, process, sweep, slab);
}

static void swap_water(real **a, real **b) {
    for (int species = 0; species < SPECIES; species++) {
        real *held = a[species];
        a[species] = b[species];
        b[species] = held;
    }
}

/* One of a stage's sweeps. It can take a slab once the sweep before it has taken that slab, the
 * `behind` slabs before it and the `ahead` slabs after it. */
typedef struct {
    Process *process;
    int behind, ahead;
} Task;

enum { MOST_TASKS = 16 };

/* A stage's sweeps: the `slow` ones, with two for each sound step after the first `before`. */
typedef struct {
    Sweep sweep;
    Task slow[MOST_TASKS];
    int count, before;
    bool backward;
} Plan;

static void then(Plan *plan, Process *process, int behind, int ahead) {
    plan->slow[plan->count++] = (Task){process, behind, ahead};
}

/* Turbulence acts in the last stage alone, which spans the whole step. */
static bool is_turbulent(const Model *model, const Sweep *sweep) {
    return model->setup.schemes.turbulence && sweep->stage == &model->stages[STAGES - 1];
}

static void plan_diagnosis(Plan *plan, const Model *model) {
    then(plan, diagnose, 0, 0);
    if (is_turbulent(model, &plan->sweep)) {
        then(plan, eddy_viscosity, 1, 1);
        then(plan, stagger_viscosity, 0, 1);
    }
}

static Plan forward_plan(const Model *model, Sweep sweep) {
    Plan plan = {.sweep = sweep};
    plan_diagnosis(&plan, model);
    then(&plan, slow_tendencies, REACH, REACH);
    if (is_turbulent(model, &sweep))
        then(&plan, mix_air, 0, 0);
    plan.before = plan.count;
    if (model->setup.schemes.limiter) {
        then(&plan, limited_fluxes, 0, 0);
        then(&plan, limited_transport, 1, 0);
    } else {
        then(&plan, transport_water, 0, 0);
    }
    if (is_turbulent(model, &sweep))
        then(&plan, mix_water, 0, 0);
    return plan;
}

/* The diagnosis is repeated, which is cheaper than keeping it. */
static Plan adjoint_plan(const Model *model, Sweep sweep) {
    Plan plan = {.sweep = sweep, .backward = true};
    then(&plan, water_update_adjoint, 0, 0);
    if (model->setup.schemes.limiter) {
        then(&plan, limited_transport_adjoint, 0, 1);
        then(&plan, limited_fluxes_adjoint, 2, 1);
    } else {
        then(&plan, water_advection_adjoint, REACH, REACH);
    }
    then(&plan, mean_upward_flux_adjoint, 0, 0);
    plan.before = plan.count;
    then(&plan, sound_start_adjoint, 1, 0);
    plan_diagnosis(&plan, model);
    then(&plan, slow_tendencies_adjoint, REACH, REACH);
    if (is_turbulent(model, &sweep)) {
        then(&plan, mixing_adjoint, 0, 0);
        then(&plan, eddy_viscosity_adjoint, 1, 0);
        then(&plan, strain_adjoint, 1, 1);
    }
    then(&plan, diagnose_adjoint, 1, 1);
    return plan;
}

static int task_count(const Plan *plan) { return plan->count + 2 * plan->sweep.stage->steps; }

/* Also tells the plan's sweep which sound step it is at. */
INLINE Task task_of(Plan *plan, int number) {
    const int sound = number - plan->before, sweeps = 2 * plan->sweep.stage->steps;
    if (sound < 0 || sound >= sweeps)
        return plan->slow[sound < 0 ? number : number - sweeps];
    const int step = (plan->backward ? sweeps - 1 - sound : sound) / 2;
    plan->sweep.first = step == 0;
    plan->sweep.last = step == plan->sweep.stage->steps - 1;
    if (plan->backward)
        return sound % 2 ? (Task){sound_across_adjoint, 0, 1} : (Task){sound_within_adjoint, 1, 0};
    return sound % 2 ? (Task){sound_within, 1, 0} : (Task){sound_across, step == 0, 1};
}

static void sweep_in_turn(const Model *model, Plan *plan) {
    for (int number = 0; number < task_count(plan); number++)
        each_slab(model, task_of(plan, number).process, &plan->sweep);
}

/* The same work, with each sweep following the one before as closely as it can, so that a large box
 * comes from memory once a stage. The domain is periodic, so each starts `behind` slabs later. */
static void sweep_as_wavefront(const Model *model, Plan *plan) {
    const int slabs = model->setup.slabs, tasks = task_count(plan);
    for (int tick = 0, finished = 0; finished < tasks; tick++) {
        int origin = 0, taken = tick;
        for (int number = 0; number < tasks; number++) {
            const Task task = task_of(plan, number);
            origin += task.behind;
            taken -= task.behind + task.ahead;
            if (0 <= taken && taken < slabs)
                run_on(model, task.process, &plan->sweep, (origin + taken) % slabs);
            finished += taken == slabs - 1;
        }
    }
}

static void sweep_stage(const Model *model, Plan plan) {
    if (is_box(model) && model->setup.threads == 1)
        sweep_as_wavefront(model, &plan);
    else
        sweep_in_turn(model, &plan);
}

static void take_stage(Model *model, int number) {
    const Sweep sweep = {.stage = &model->stages[number],
                         .air = number ? &model->latest : &model->start,
                         .water = number ? model->water_latest : model->water_start};
    sweep_stage(model, forward_plan(model, sweep));
    swap_water(model->water_latest, model->water_next);
}

static void take_stage_back(const Model *model, const Record *record, int number) {
    const Sweep sweep = {.stage = &model->stages[number],
                         .air = &record->states[number].air,
                         .water = record->states[number].water,
                         .record = record};
    sweep_stage(model, adjoint_plan(model, sweep));
}

/* The adjoint of advection reads the vertical fluxes in the ghost rows too. */
static void record_stage(const Model *model, const Record *record, int number) {
    const State latest = state_of(&model->latest, model->water_latest);
    const Vector *mean = &record->mean_flux[number];
    copy_state(model, &record->states[number + 1], &latest);
    copy_field(model, mean->along, model->mean_flux.along);
    copy_field(model, mean->across, model->mean_flux.across);
    copy_field(model, mean->upward, model->mean_flux.upward);
    for (int slab = 0; slab < model->setup.slabs; slab++) {
        reflect(model, record->states[number].air.momentum.upward, slab);
        reflect(model, mean->upward, slab);
    }
}

/* Fills in the record, if there is one. */
void take_step(Model *model, const Record *record) {
    if (record) {
        const State start = state_of(&model->start, model->water_start);
        copy_state(model, &record->states[0], &start);
    }
    for (int number = 0; number < STAGES; number++) {
        take_stage(model, number);
        if (record)
            record_stage(model, record, number);
    }
    const Air finished = model->latest;
    model->latest = model->start;
    model->start = finished;
    swap_water(model->water_start, model->water_latest);
    const Sweep sweep = {.air = &model->start, .water = model->water_start, .record = record};
    each_slab(model, model->setup.schemes.laws ? bulk_water : warm_rain, &sweep);
    if (model->setup.relaxation)
        each_slab(model, relax, &sweep);
}

static double share_of_step(Period period, int step) {
    return fmax(fmin(period.end, step + 1) - fmax(period.start, step), 0);
}

/* Every stage read the start of the step, and the first read it as the latest state too. */
static void join_duals(const Model *model, const Sweep *sweep, int slab) {
    (void)sweep;
    for (int variable = 0; variable < variables_of(&model->setup); variable++) {
        if (variable == ACROSS && !is_box(model))
            continue;
        real *start = field_of(&model->dual.start, variable);
        real *latest = field_of(&model->dual.latest, variable);
        const ptrdiff_t end = row_start(model, slab, model->setup.levels);
        for (ptrdiff_t at = row_start(model, slab, 0); at < end; at += LANES) {
            add(latest + at, load(start + at));
            store(start + at, splat(0));
        }
    }
}

/* Takes the latest duals from the end of a recorded step to its start. */
void take_step_back(const Model *model, const Record *record, int step, const real *weights) {
    const Setup *setup = &model->setup;
    const Sweep sweep = {.record = record};
    const double share = share_of_step(setup->periods[0], step);
    for (int slab = 0; slab < setup->slabs; slab++) {
        real *d_fallen = model->dual.falling + slab * model->pitch;
        clear_row(model, d_fallen);
        for (int i = 0; i < setup->columns; i++)
            d_fallen[i] = share * *weights++;
    }
    if (setup->relaxation)
        each_slab(model, relax_adjoint, &sweep);
    each_slab(model, setup->schemes.laws ? bulk_water_adjoint : warm_rain_adjoint, &sweep);
    for (int number = STAGES - 1; number >= 0; number--)
        take_stage_back(model, record, number);
    each_slab(model, join_duals, &sweep);
}

static bool within_limits(const Model *model) {
    each_slab(model, check_limits, &(Sweep){.air = &model->start});
    for (int slab = 0; slab < model->setup.slabs; slab++)
        if (!model->within_limits[slab])
            return false;
    return true;
}

static void gather_rain(const Model *model, int step, real *rainfall) {
    const Setup *setup = &model->setup;
    for (int period = 0; period < PERIODS; period++) {
        const double share = share_of_step(setup->periods[period], step);
        for (int slab = 0; slab < setup->slabs; slab++)
            for (int i = 0; i < setup->columns; i++)
                *rainfall++ += share * model->fallen[slab * model->pitch + i];
    }
}

/* A step that the run has not taken before. It is refused if the state is beyond the limits. */
bool take_new_step(Model *model, const Record *record, int step, real *rainfall) {
    if (!within_limits(model))
        return false;
    take_step(model, record);
    gather_rain(model, step, rainfall);
    return true;
}

int advance(const Setup *setup, const Level *levels, real *state, real *rainfall) {
    Model model;
    if (!create_model(&model, setup, levels, 0, 0))
        return OUT_OF_MEMORY;
    const State start = state_of(&model.start, model.water_start);
    import_state(&model, &start, state);
    int steps = 0;
    while (steps < setup->steps && take_new_step(&model, NULL, steps, rainfall))
        steps++;
    const State end = state_of(&model.start, model.water_start);
    export_state(&model, &end, state);
    destroy_model(&model);
    return steps;
}
