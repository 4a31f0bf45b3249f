/* Allocating the model, and moving the caller's state in and out of its padded layout. */
#define _DEFAULT_SOURCE /* for madvise */
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "model.h"

#ifdef CLOUD_SANITIZE
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#endif

enum {
    LINE_BYTES = 64,
    HUGE_PAGE = 2 << 20,
};

/* The next piece of the arena, or NULL while the arena is only being measured. Pieces are an odd
 * number of cache lines long, so that fields start in different cache sets. */
static void *allocate(Model *model, size_t count, size_t size) {
    const size_t bytes = count * size, padded = ((bytes / LINE_BYTES + 8) | 1) * LINE_BYTES;
    char *piece = model->arena ? model->arena + model->arena_used : NULL;
    model->arena_used += padded;
    if (piece) {
        ASAN_POISON_MEMORY_REGION(piece + bytes, padded - bytes);
    }
    return piece;
}

/* The first cell of so many values, which begin with a slab's ghost rows. */
static real *new_values(Model *model, ptrdiff_t count) {
    real *values = allocate(model, (size_t)count + LINE, sizeof *values);
    return values ? values + LINE + REACH * model->pitch : NULL;
}

static real *new_field(Model *model) { return new_values(model, model->field_size); }

static Vector new_vector(Model *model) {
    return (Vector){new_field(model), new_field(model), new_field(model)};
}

static Air new_air(Model *model) {
    return (Air){new_field(model), new_field(model), new_vector(model)};
}

static real *new_rows(Model *model) {
    return allocate(model, (size_t)(model->setup.slabs * model->pitch), sizeof(real));
}

static State new_state(Model *model) {
    State state = {.air = new_air(model)};
    for (int s = 0; s < species_of(model); s++)
        state.water[s] = new_field(model);
    return state;
}

static Viscosity new_viscosity(Model *model) {
    return (Viscosity){new_field(model), new_vector(model)};
}

static void lay_out_limiter(Model *model) {
    model->scratch = new_values(model, SCRATCH * model->setup.threads * model->slab_size);
    for (int s = 0; is_box(model) && s < species_of(model); s++)
        model->across[s] = (Handed){new_field(model), new_field(model)};
}

static void lay_out_duals(Model *model, int duals, int tape) {
    Dual *dual = &model->dual;
    dual->start = new_state(model);
    for (int s = 0; s < species_of(model); s++)
        dual->gain[s] = new_field(model);
    dual->heating = new_field(model);
    dual->force = new_vector(model);
    dual->mean_flux = new_vector(model);
    dual->velocity = new_vector(model);
    if (model->setup.openness)
        dual->push = new_vector(model);
    dual->theta = new_field(model);
    dual->outflow = new_field(model);
    dual->carrying_along = new_vector(model);
    dual->carrying_across = new_vector(model);
    dual->carrying_upward = new_vector(model);
    dual->falling = new_rows(model);
    dual->falling_ice = new_rows(model);
    dual->deficit = new_rows(model);
    if (model->setup.schemes.turbulence) {
        dual->viscosity = new_viscosity(model);
        for (int strain = 0; strain < STRAINS; strain++)
            dual->strain[strain] = new_field(model);
    }
    model->duals = allocate(model, (size_t)duals, sizeof(State));
    for (int number = 0; number < duals; number++) {
        const State state = new_state(model);
        if (model->duals)
            model->duals[number] = state;
    }
    model->tape = new_values(model, tape * model->field_size);
}

static void lay_out(Model *model, const Setup *setup, int duals, int tape, char *arena) {
    const size_t levels = (size_t)setup->levels;
    *model = (Model){.setup = *setup, .arena = arena};
    model->pitch = pitch_of(setup);
    model->slab_size = model->pitch * (setup->levels + 2 * REACH);
    model->field_size = field_size_of(setup);

    Row *rows = allocate(model, levels + 4, sizeof *rows);
    model->rows = rows ? rows + 2 : NULL;
    for (int kind = 0; kind < VOLUMES; kind++)
        model->volumes[kind] = allocate(model, levels, sizeof(Volume));
    for (int s = 0; s < STAGES; s++) {
        const double length = setup->time_step / (STAGES - s);
        const int steps = setup->sound_steps[s];
        model->stages[s] =
            (Stage){length, length / steps, steps, allocate(model, levels, sizeof(Factors))};
    }
    model->start = new_air(model);
    model->latest = new_air(model);
    if (!is_box(model)) /* a slice has no use for the wind through it, and leaves it as it is */
        model->latest.momentum.across = model->start.momentum.across;
    for (int s = 0; s < species_of(model); s++) {
        model->water_start[s] = new_field(model);
        model->water_latest[s] = new_field(model);
        model->water_next[s] = new_field(model);
    }
    model->velocity = new_vector(model);
    model->theta = new_field(model);
    model->pressure = new_field(model);
    model->moist_density = new_field(model);
    model->force = new_vector(model);
    model->heating = new_field(model);
    model->damped = new_field(model);
    model->mean_flux = new_vector(model);
    model->carry = new_rows(model);
    model->deficit = new_rows(model);
    model->fallen = new_rows(model);
    model->fallen_ice = new_rows(model);
    if (setup->openness)
        model->openness = new_vector(model);
    if (setup->schemes.limiter)
        lay_out_limiter(model);
    if (setup->schemes.turbulence)
        model->viscosity = new_viscosity(model);
    model->within_limits = allocate(model, (size_t)setup->slabs, sizeof(bool));
    if (duals)
        lay_out_duals(model, duals, tape);
}

static void import_openness(const Model *model) {
    const scalar *given = model->setup.openness;
    for (int direction = ALONG; direction <= UPWARD; direction++)
        for (int slab = 0; slab < model->setup.slabs; slab++)
            for (int k = 0; k < model->setup.levels; k++)
                for (int i = 0; i < model->setup.columns; i++)
                    component(&model->openness, direction)[row_start(model, slab, k) + i] =
                        *given++;
}

/* With room for so many sets of duals, and so many fields of tape. */
bool create_model(Model *model, const Setup *setup, const Level *levels, int duals, int tape) {
    lay_out(model, setup, duals, tape, NULL);
    const size_t bytes = model->arena_used;
    char *block = calloc(bytes + HUGE_PAGE, 1);
    if (!block)
        return false;
    char *arena = block + (HUGE_PAGE - (uintptr_t)block % HUGE_PAGE);
#ifdef MADV_HUGEPAGE
    madvise(arena, bytes, MADV_HUGEPAGE); /* a sweep over a box touches too many small pages */
#endif
    lay_out(model, setup, duals, tape, arena);
    model->block = block;
    describe_rows(model, levels);
    describe_volumes(model);
    if (setup->openness)
        import_openness(model);
    for (int number = 0; number < STAGES; number++)
        factorise(model, &model->stages[number]);
    return true;
}

void destroy_model(Model *model) { free(model->block); }

void import_state(const Model *model, const State *to, const real *state) {
    const Setup *setup = &model->setup;
    for (int variable = 0; variable < variables_of(setup); variable++) {
        real *field = field_of(to, variable);
        for (int slab = 0; slab < setup->slabs; slab++) {
            for (int k = 0; k < setup->levels; k++) {
                real *row = field + row_start(model, slab, k);
                for (int i = 0; i < setup->columns; i++)
                    row[i] = *state++;
                wrap(row, setup->columns);
            }
            if (variable >= VAPOUR)
                mirror(model, field, slab);
        }
    }
}

void export_state(const Model *model, const State *from, real *state) {
    const Setup *setup = &model->setup;
    for (int variable = 0; variable < variables_of(setup); variable++)
        for (int slab = 0; slab < setup->slabs; slab++)
            for (int k = 0; k < setup->levels; k++) {
                const real *row = field_of(from, variable) + row_start(model, slab, k);
                for (int i = 0; i < setup->columns; i++)
                    *state++ = row[i];
            }
}

/* With halos and ghost rows. Nothing is copied to or from a field that is not kept. */
void copy_field(const Model *model, real *to, const real *from) {
    const ptrdiff_t before = HALO + REACH * model->pitch;
    const size_t size = (size_t)(model->setup.slabs * model->slab_size);
    if (to && from)
        memcpy(to - before, from - before, size * sizeof *to);
}

void copy_state(const Model *model, const State *to, const State *from) {
    for (int variable = 0; variable < VARIABLES; variable++)
        copy_field(model, field_of(to, variable), field_of(from, variable));
}
