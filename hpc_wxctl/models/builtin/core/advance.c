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

static void swap_water(double **a, double **b) {
    for (int species = 0; species < SPECIES; species++) {
        double *held = a[species];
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

static int task_count(const Stage *stage) { return 2 * stage->steps + 3; }

static Task task_of(Sweep sweep, int number) {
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

static void sweep_in_turn(const Model *model, Sweep sweep) {
    for (int number = 0; number < task_count(sweep.stage); number++) {
        const Task task = task_of(sweep, number);
        each_slab(model, task.process, &task.sweep);
    }
}

/* The same work, with each sweep following the one before as closely as it can, so that a large box
 * comes from memory once a stage. The domain is periodic, so each starts `behind` slabs later. */
static void sweep_as_wavefront(const Model *model, Sweep sweep) {
    const int slabs = model->setup.slabs, tasks = task_count(sweep.stage);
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

static void take_stage(Model *model, int number) {
    const Sweep sweep = {.stage = &model->stages[number],
                         .air = number ? &model->latest : &model->start,
                         .water = number ? model->water_latest : model->water_start};
    if (is_box(model) && model->setup.threads == 1)
        sweep_as_wavefront(model, sweep);
    else
        sweep_in_turn(model, sweep);
    swap_water(model->water_latest, model->water_next);
}

static void take_step(Model *model) {
    for (int number = 0; number < STAGES; number++)
        take_stage(model, number);
    const Air finished = model->latest;
    model->latest = model->start;
    model->start = finished;
    swap_water(model->water_start, model->water_latest);
    each_slab(model, warm_rain, &(Sweep){.air = &model->start, .water = model->water_start});
}

static bool within_limits(const Model *model) {
    each_slab(model, check_limits, &(Sweep){.air = &model->start});
    for (int slab = 0; slab < model->setup.slabs; slab++)
        if (!model->within_limits[slab])
            return false;
    return true;
}

static double share_of_step(Period period, int step) {
    return fmax(fmin(period.end, step + 1) - fmax(period.start, step), 0);
}

static void gather_rain(const Model *model, int step, double *rainfall) {
    const Setup *setup = &model->setup;
    for (int period = 0; period < PERIODS; period++) {
        const double share = share_of_step(setup->periods[period], step);
        for (int slab = 0; slab < setup->slabs; slab++)
            for (int i = 0; i < setup->columns; i++)
                *rainfall++ += share * model->fallen[slab * model->pitch + i];
    }
}

int advance(const Setup *setup, const Level *levels, double *state, double *rainfall) {
    Model model;
    int steps = OUT_OF_MEMORY;
    if (create_model(&model, setup)) {
        describe_rows(&model, levels);
        for (int number = 0; number < STAGES; number++)
            factorise(&model, &model.stages[number]);
        import_state(&model, state);
        for (steps = 0; steps < setup->steps && within_limits(&model); steps++) {
            take_step(&model);
            gather_rain(&model, steps, rainfall);
        }
        export_state(&model, state);
    }
    destroy_model(&model);
    return steps;
}
