/* The time step: third-order Runge–Kutta with sound steps inside (Wicker and Skamarock 2002). */
#include "model.h"

/* A process writes only its own slab, and nothing that it reads from others. So the result is the
 * same on any number of threads. */
static void each_slab(const Model *model, Process *process, const Sweep *sweep) {
#ifdef _OPENMP
    if (model->setup.threads > 1) {
#pragma omp parallel for schedule(static) num_threads(model->setup.threads)
        for (int slab = 0; slab < model->setup.slabs; slab++)
            process(model, sweep, slab);
        return;
    }
#endif
    for (int slab = 0; slab < model->setup.slabs; slab++)
        process(model, sweep, slab);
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
    Sweep sweep;
    int behind, ahead;
} Task;

typedef Task Schedule(Sweep sweep, int number);

static int task_count(const Stage *stage) { return 2 * stage->steps + 3; }

static Task forward_task(Sweep sweep, int number) {
    if (number == 0)
        return (Task){diagnose, sweep, 0, 0};
    if (number == 1)
        return (Task){slow_tendencies, sweep, REACH, REACH};
    if (number == task_count(sweep.stage) - 1)
        return (Task){transport_water, sweep, 0, 0};
    const int step = number / 2 - 1;
    sweep.first = step == 0;
    sweep.last = step == sweep.stage->steps - 1;
    if (number % 2)
        return (Task){sound_within, sweep, 1, 0};
    return (Task){sound_across, sweep, sweep.first ? 1 : 0, 1};
}

static int adjoint_task_count(const Stage *stage) { return 2 * stage->steps + 7; }

/* The diagnosis is repeated, which is cheaper than keeping it. */
static Task adjoint_task(Sweep sweep, int number) {
    const Task before[] = {{water_update_adjoint, sweep, 0, 0},
                           {water_advection_adjoint, sweep, REACH, REACH},
                           {mean_upward_flux_adjoint, sweep, 0, 0}};
    const Task after[] = {{sound_start_adjoint, sweep, 1, 0},
                          {diagnose, sweep, 0, 0},
                          {slow_tendencies_adjoint, sweep, REACH, REACH},
                          {diagnose_adjoint, sweep, 1, 1}};
    const int sound = number - (int)(sizeof before / sizeof *before);
    if (sound < 0)
        return before[number];
    if (sound >= 2 * sweep.stage->steps)
        return after[sound - 2 * sweep.stage->steps];
    sweep.last = sound < 2;
    if (sound % 2)
        return (Task){sound_across_adjoint, sweep, 0, 1};
    return (Task){sound_within_adjoint, sweep, 1, 0};
}

INLINE void sweep_in_turn(const Model *model, Sweep sweep, Schedule *task_of, int tasks) {
    for (int number = 0; number < tasks; number++) {
        const Task task = task_of(sweep, number);
        each_slab(model, task.process, &task.sweep);
    }
}

/* The same work, with each sweep following the one before as closely as it can, so that a large box
 * comes from memory once a stage. The domain is periodic, so each starts `behind` slabs later. */
INLINE void sweep_as_wavefront(const Model *model, Sweep sweep, Schedule *task_of, int tasks) {
    const int slabs = model->setup.slabs;
    for (int tick = 0, finished = 0; finished < tasks; tick++) {
        int origin = 0, taken = tick;
        for (int number = 0; number < tasks; number++) {
            const Task task = task_of(sweep, number);
            origin += task.behind;
            taken -= task.behind + task.ahead;
            if (0 <= taken && taken < slabs)
                task.process(model, &task.sweep, (origin + taken) % slabs);
            finished += taken == slabs - 1;
        }
    }
}

INLINE void sweep_stage(const Model *model, Sweep sweep, Schedule *task_of, int tasks) {
    if (is_box(model) && model->setup.threads == 1)
        sweep_as_wavefront(model, sweep, task_of, tasks);
    else
        sweep_in_turn(model, sweep, task_of, tasks);
}

static void take_stage(Model *model, int number) {
    const Sweep sweep = {.stage = &model->stages[number],
                         .air = number ? &model->latest : &model->start,
                         .water = number ? model->water_latest : model->water_start};
    sweep_stage(model, sweep, forward_task, task_count(sweep.stage));
    swap_water(model->water_latest, model->water_next);
}

static void take_stage_back(const Model *model, const Record *record, int number) {
    const Sweep sweep = {.stage = &model->stages[number],
                         .air = &record->states[number].air,
                         .water = record->states[number].water,
                         .record = record};
    sweep_stage(model, sweep, adjoint_task, adjoint_task_count(sweep.stage));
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
    each_slab(model, warm_rain, &sweep);
    if (model->setup.relaxation)
        each_slab(model, relax, &sweep);
}

static double share_of_step(Period period, int step) {
    return fmax(fmin(period.end, step + 1) - fmax(period.start, step), 0);
}

/* Every stage read the start of the step, and the first read it as the latest state too. */
static void join_duals(const Model *model, const Sweep *sweep, int slab) {
    (void)sweep;
    for (int variable = 0; variable < VARIABLES; variable++) {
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
    each_slab(model, warm_rain_adjoint, &sweep);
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
