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
    LINE = 8, /* doubles in a cache line */
    LINE_BYTES = LINE * sizeof(double),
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

static double *new_field(Model *model) {
    const size_t size = (size_t)(model->setup.slabs * model->slab_size);
    double *field = allocate(model, size + LINE, sizeof *field);
    return field ? field + LINE + REACH * model->pitch : NULL;
}

static Vector new_vector(Model *model) {
    return (Vector){new_field(model), new_field(model), new_field(model)};
}

static Air new_air(Model *model) {
    return (Air){new_field(model), new_field(model), new_vector(model)};
}

static double *new_rows(Model *model) {
    return allocate(model, (size_t)(model->setup.slabs * model->pitch), sizeof(double));
}

static void lay_out(Model *model, const Setup *setup, char *arena) {
    const size_t levels = (size_t)setup->levels;
    *model = (Model){.setup = *setup, .arena = arena};
    model->pitch = (setup->columns + LINE - 1) / LINE * LINE + 2 * HALO;
    model->slab_size = model->pitch * (setup->levels + 2 * REACH);

    Row *rows = allocate(model, levels + 2, sizeof *rows);
    model->rows = rows ? rows + 1 : NULL;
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
    for (int s = 0; s < SPECIES; s++) {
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
    model->within_limits = allocate(model, (size_t)setup->slabs, sizeof(bool));
}

bool create_model(Model *model, const Setup *setup) {
    lay_out(model, setup, NULL);
    const size_t bytes = model->arena_used;
    char *block = calloc(bytes + HUGE_PAGE, 1);
    if (!block)
        return false;
    char *arena = block + (HUGE_PAGE - (uintptr_t)block % HUGE_PAGE);
#ifdef MADV_HUGEPAGE
    madvise(arena, bytes, MADV_HUGEPAGE); /* a sweep over a box touches too many small pages */
#endif
    lay_out(model, setup, arena);
    model->block = block;
    return true;
}

void destroy_model(Model *model) { free(model->block); }

static double *field_of(const Model *model, int variable) {
    const Air *air = &model->start;
    double *const fields[VAPOUR] = {air->density, air->rho_theta, air->momentum.along,
                                    air->momentum.across, air->momentum.upward};
    return variable < VAPOUR ? fields[variable] : model->water_start[variable - VAPOUR];
}

static double resting_value(const Row *row, int variable) {
    return variable == DENSITY ? row->base.density : variable == RHO_THETA ? row->rho_theta : 0;
}

void import_state(const Model *model, const double *state) {
    const Setup *setup = &model->setup;
    for (int variable = 0; variable < VARIABLES; variable++) {
        double *field = field_of(model, variable);
        for (int slab = 0; slab < setup->slabs; slab++) {
            for (int k = 0; k < setup->levels; k++) {
                double *row = field + row_start(model, slab, k);
                for (int i = 0; i < setup->columns; i++)
                    row[i] = *state++ - resting_value(&model->rows[k], variable);
                wrap(row, setup->columns);
            }
            if (variable >= VAPOUR)
                mirror(model, field, slab);
        }
    }
}

void export_state(const Model *model, double *state) {
    const Setup *setup = &model->setup;
    for (int variable = 0; variable < VARIABLES; variable++)
        for (int slab = 0; slab < setup->slabs; slab++)
            for (int k = 0; k < setup->levels; k++) {
                const double *row = field_of(model, variable) + row_start(model, slab, k);
                for (int i = 0; i < setup->columns; i++)
                    *state++ = row[i] + resting_value(&model->rows[k], variable);
            }
}
