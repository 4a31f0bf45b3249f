/* The model's working storage, and the processes that act on it one slab at a time. */
#ifndef CLOUD_MODEL_H
#define CLOUD_MODEL_H

#include <stdbool.h>
#include <stddef.h>

#include "cloud.h"
#include "vector.h"

#define GRAVITY 9.80665
#define R_DRY 287.04
#define R_VAPOUR 461.5
#define CP_DRY 1004.64
#define GAMMA (CP_DRY / (CP_DRY - R_DRY))
#define REFERENCE_PRESSURE 1.0e5

enum {
    REACH = 3, /* of the advection stencil, in cells; also the ghost rows at the ground and lid */
    HALO = 4,  /* periodic copies at each end of a row */
    STAGES = 3,
    SPECIES = VARIABLES - VAPOUR,
};

/* A level's constants. "Top" is its top face, and `gap` the distance to the next level's centre. */
typedef struct {
    Level base;
    double per_thickness, per_gap;
    double rho_theta, per_rho_theta, pressure, exner;
    double stiffness; /* ∂p/∂(ρθ) */
    double theta_top;
    double mixing_top;  /* ρ K / gap */
    double fall_factor; /* √(ρ at the ground / ρ) */
} Row;

/* A row of the factorised tridiagonal system for the vertical momentum. */
typedef struct {
    double lower, per_pivot, upper;
} Factors;

/* One Runge–Kutta stage, taken in `steps` sound steps of length `step`. */
typedef struct {
    double length, step;
    int steps;
    Factors *factors;
} Stage;

/* Fields are (slab, level, column), with halos and ghost rows. */
typedef struct {
    double *along, *across, *upward;
} Vector;

/* Density and ρθ are departures from the resting state. */
typedef struct {
    double *density, *rho_theta;
    Vector momentum;
} Air;

typedef struct {
    Setup setup;
    ptrdiff_t pitch, slab_size;
    Row *rows; /* from level -1 to `levels` */
    Stage stages[STAGES];

    Air start, latest; /* at the start of the step, and after its latest stage */
    double *water_start[SPECIES], *water_latest[SPECIES], *water_next[SPECIES];

    Vector velocity; /* these four are diagnosed from the latest stage */
    double *theta, *pressure, *moist_density;

    Vector force; /* these two are held fixed through a stage's sound steps */
    double *heating;
    double *damped;   /* ρθ extrapolated in time, whose gradient damps divergence */
    Vector mean_flux; /* of dry air over the stage */

    double *carry, *deficit, *fallen; /* one row a slab; `fallen` is the latest step's rain */
    bool *within_limits;              /* one a slab */

    char *block, *arena; /* the one allocation, and its aligned part that holds all the above */
    size_t arena_used;
} Model;

/* What one sweep over the slabs works on. */
typedef struct {
    const Stage *stage;
    const Air *air;
    double *const *water;
    bool first, last; /* of the stage's sound steps */
} Sweep;

typedef void Process(const Model *model, const Sweep *sweep, int slab);

/* Each instruction set has its own copy of every function. */
#define JOIN_(name, variant) cloud_##name##_##variant
#define JOIN(name, variant) JOIN_(name, variant)
#define advance JOIN(advance, VARIANT)
#define create_model JOIN(create_model, VARIANT)
#define destroy_model JOIN(destroy_model, VARIANT)
#define import_state JOIN(import_state, VARIANT)
#define export_state JOIN(export_state, VARIANT)
#define describe_rows JOIN(describe_rows, VARIANT)
#define factorise JOIN(factorise, VARIANT)
#define diagnose JOIN(diagnose, VARIANT)
#define slow_tendencies JOIN(slow_tendencies, VARIANT)
#define sound_across JOIN(sound_across, VARIANT)
#define sound_within JOIN(sound_within, VARIANT)
#define transport_water JOIN(transport_water, VARIANT)
#define warm_rain JOIN(warm_rain, VARIANT)
#define check_limits JOIN(check_limits, VARIANT)

Advance advance;
bool create_model(Model *model, const Setup *setup);
void destroy_model(Model *model);
void import_state(const Model *model, const double *state);
void export_state(const Model *model, double *state);
void describe_rows(const Model *model, const Level *levels);
void factorise(const Model *model, const Stage *stage);
Process diagnose, slow_tendencies, sound_across, sound_within, transport_water, warm_rain,
    check_limits;

INLINE bool is_box(const Model *model) { return model->setup.slabs > 1; }

INLINE ptrdiff_t row_start(const Model *model, int slab, int level) {
    return slab * model->slab_size + level * model->pitch;
}

/* From a cell to its counterpart `shift` slabs away. */
INLINE ptrdiff_t slab_offset(const Model *model, int slab, int shift) {
    const int slabs = model->setup.slabs;
    return ((slab + shift + REACH * slabs) % slabs - slab) * model->slab_size;
}

/* Fills a row's halos. Lanes beyond them hold values that nothing reads. */
INLINE void wrap(double *row, int columns) {
    memcpy(row - HALO, row + columns - HALO, HALO * sizeof *row);
    memcpy(row + columns, row, HALO * sizeof *row);
}

/* Fills the ghost rows of a field on cell centres, for a free-slip ground and lid. */
INLINE void mirror(const Model *model, double *field, int slab) {
    const int levels = model->setup.levels;
    const size_t bytes = (size_t)model->setup.columns * sizeof *field;
    for (int k = 0; k < REACH; k++) {
        memcpy(field + row_start(model, slab, -1 - k), field + row_start(model, slab, k), bytes);
        memcpy(field + row_start(model, slab, levels + k),
               field + row_start(model, slab, levels - 1 - k), bytes);
    }
}

/* (1 + x)^power − 1 by its binomial series; within 2e-6 for |x| < 0.25 and the powers used. */
INLINE vec binomial(vec x, double power) {
    const double c2 = power * (power - 1) / 2, c3 = c2 * (power - 2) / 3;
    const double c4 = c3 * (power - 3) / 4, c5 = c4 * (power - 4) / 5, c6 = c5 * (power - 5) / 6;
    return x * (power + x * (c2 + x * (c3 + x * (c4 + x * (c5 + x * c6)))));
}

#endif
