/* Gradients: the run is undone step by step, from checkpoints.
 *
 * The tape is a stack of fields that holds the checkpoints, and above them the records of the steps
 * being undone. Each checkpoint that is spent leaves room for more records, so with about
 * 25 √steps fields every step is taken twice at most. A shorter tape takes some more often. */
#include "model.h"

typedef struct {
    Model model;
    int size, used; /* of the tape, in fields */
    int reached;    /* steps that have been taken at least once */
    real *state, *rainfall;
    int count;
    const real *weights;
} Reversal;

static real *push_field(Reversal *run) {
    return run->model.tape + run->used++ * run->model.field_size;
}

static Vector push_vector(Reversal *run) {
    return (Vector){push_field(run), is_box(&run->model) ? push_field(run) : NULL, push_field(run)};
}

static State push_state(Reversal *run, bool moving) {
    State state = {.air = {.density = push_field(run), .rho_theta = push_field(run)}};
    if (moving)
        state.air.momentum = push_vector(run);
    for (int s = 0; s < species_of(&run->model); s++)
        state.water[s] = push_field(run);
    return state;
}

static Record push_record(Reversal *run) {
    Record record = {.falling = push_field(run)};
    for (int stage = 0; stage < STAGES; stage++) {
        record.states[stage] = push_state(run, true);
        record.mean_flux[stage] = push_vector(run);
    }
    record.states[STAGES] = push_state(run, false);
    record.deficit = record.falling_ice = push_field(run); /* no scheme has both */
    return record;
}

/* The most fields that push_record takes. A checkpoint takes one for each variable. */
static int record_size(const Setup *setup) {
    const int variables = variables_of(setup), species = variables - VAPOUR;
    return STAGES * (variables + 3) + species + 4;
}

/* How many steps so many fields can undo without taking any more than twice. */
static int capacity(const Setup *setup, int fields) {
    int steps = 0;
    for (; fields >= record_size(setup); fields -= variables_of(setup))
        steps += fields / record_size(setup);
    return steps;
}

/* The fields that take each step twice, if they are allowed, and at least those for bisection. */
static int tape_size(const Setup *setup) {
    const size_t allowed = setup->tape_bytes / sizeof(real) / (size_t)field_size_of(setup);
    int fields = record_size(setup);
    for (int steps = setup->steps; steps > 1; steps -= steps / 2)
        fields += variables_of(setup);
    while ((size_t)(fields + variables_of(setup)) <= allowed &&
           capacity(setup, fields) < setup->steps)
        fields += variables_of(setup);
    return fields;
}

/* The first time, a step gives its rain, and the last one or one that is refused the state. */
static bool go_forward(Reversal *run, int step, const Record *record) {
    Model *model = &run->model;
    if (step < run->reached) {
        take_step(model, record);
        return true;
    }
    const bool taken = take_new_step(model, record, step, run->rainfall);
    run->reached += taken;
    if (!taken || run->reached == model->setup.steps) {
        const State end = state_of(&model->start, model->water_start);
        export_state(model, &end, run->state);
    }
    return taken;
}

static void go_back(Reversal *run, int step, const Record *record) {
    Model *model = &run->model;
    const ptrdiff_t outputs = (ptrdiff_t)model->setup.slabs * model->setup.columns;
    for (int number = 0; number < run->count; number++) {
        model->dual.latest = model->duals[number];
        take_step_back(model, record, step, run->weights + number * outputs);
    }
}

/* Takes and undoes the steps from `first` up to `end`, all of whose records fit on the tape. */
static bool reverse_recorded(Reversal *run, int first, int end) {
    if (first == end)
        return true;
    const int used = run->used;
    const Record record = push_record(run);
    if (!go_forward(run, first, &record) || !reverse_recorded(run, first + 1, end))
        return false;
    go_back(run, first, &record);
    run->used = used;
    return true;
}

/* Takes and undoes the steps from `first` up to `end`. The model is at `first`. */
static bool reverse(Reversal *run, int first, int end) {
    Model *model = &run->model;
    const Setup *setup = &model->setup;
    const int used = run->used, room = run->size - used, fitting = room / record_size(setup);
    while (end - first > fitting) {
        const int steps = end - first;
        const int surplus = steps - capacity(setup, room - variables_of(setup));
        const int wanted = surplus < steps / 2 ? surplus : steps / 2;
        const int middle = first + (wanted > fitting ? wanted : fitting);

        const State checkpoint = push_state(run, true);
        State start = state_of(&model->start, model->water_start);
        copy_state(model, &checkpoint, &start);
        for (int step = first; step < middle; step++)
            if (!go_forward(run, step, NULL))
                return false;
        if (!reverse(run, middle, end))
            return false;
        start = state_of(&model->start, model->water_start);
        copy_state(model, &start, &checkpoint);
        run->used = used;
        end = middle;
    }
    return reverse_recorded(run, first, end);
}

int differentiate(const Setup *setup, const Level *levels, real *state, real *rainfall, int count,
                  const real *weights, real *gradients) {
    Reversal run = {.size = tape_size(setup),
                    .state = state,
                    .rainfall = rainfall,
                    .count = count,
                    .weights = weights};
    if (!create_model(&run.model, setup, levels, count, run.size))
        return OUT_OF_MEMORY;
    const State start = state_of(&run.model.start, run.model.water_start);
    import_state(&run.model, &start, state);
    const ptrdiff_t size =
        (ptrdiff_t)variables_of(setup) * setup->slabs * setup->levels * setup->columns;
    for (int number = 0; number < count; number++)
        import_state(&run.model, &run.model.duals[number], gradients + number * size);
    if (reverse(&run, 0, setup->steps))
        for (int number = 0; number < count; number++)
            export_state(&run.model, &run.model.duals[number], gradients + number * size);
    destroy_model(&run.model);
    return run.reached;
}
