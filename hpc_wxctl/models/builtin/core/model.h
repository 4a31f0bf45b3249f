/* The model's working storage, and the processes that act on it one slab at a time.
 *
 * Each process has its adjoint beside it. The "dual" of a value, d_value, is the derivative of the
 * weighted rainfall with respect to it, and an adjoint takes the duals of a process's results to
 * those of its inputs. It gathers from neighbours and never scatters to them, so it runs on the
 * same vectors and threads. */
#ifndef CLOUD_MODEL_H
#define CLOUD_MODEL_H

#include <stdbool.h>
#ifdef _OPENMP
#include <omp.h>
#endif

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
    LINE = LANES > 8 ? LANES : 8, /* values in a cache line, or in the widest vector */
    STAGES = 3,
    SPECIES = VARIABLES - VAPOUR, /* at most */
    WARM_SPECIES = ICE - VAPOUR,
    SCRATCH = 4,
    STRAINS = 7,                  /* six of the wind, and the stratification */
};

/* How a row of control volumes is advected and diffused along one axis; see advection.h. */
typedef struct {
    scalar per_width, mixing_low, mixing_high;
    scalar per_dual_width; /* for duals of tendencies, which were divided by the depth */
    scalar damping[4];     /* of the third difference, on the two faces below and the two above */
    scalar far[4];         /* the narrow stencil's centred weight on its outer cells, likewise */
} Weights;

/* Control volumes: of water, of heat and horizontal momentum, and of vertical momentum. */
enum { OF_WATER, OF_AIR, ON_TOP, VOLUMES };

typedef struct {
    Weights along, across, upward;
} Volume;

/* A level's constants. "Top" is its top face, and `gap` the distance to the next level's centre. */
typedef struct {
    Level base;
    scalar per_thickness, per_gap;
    scalar rho_theta, per_rho_theta, pressure, exner;
    scalar dp_drhot; /* ∂p/∂(ρθ) */
    scalar theta_top;
    scalar mixing_top;  /* ρ K / gap */
    scalar fall_factor; /* √(ρ at the ground / ρ) */
} Row;

/* A row of the factorised tridiagonal system for the vertical momentum. */
typedef struct {
    scalar lower, per_pivot, upper;
} Factors;

/* One Runge–Kutta stage, taken in `steps` sound steps of length `step`. */
typedef struct {
    scalar length, step;
    int steps;
    Factors *factors;
} Stage;

/* Fields are (slab, level, column), with halos and ghost rows. */
typedef struct {
    real *along, *across, *upward;
} Vector;

/* Density and ρθ are departures from the resting state. */
typedef struct {
    real *density, *rho_theta;
    Vector momentum;
} Air;

typedef struct {
    Air air;
    real *water[SPECIES];
} State;

/* The eddy viscosity at the cell centres, and where each momentum lies. */
typedef struct {
    real *centre;
    Vector face;
} Viscosity;

/* What the limiter's faces hand along one axis: to the next cell, and to the one that is second
 * upwind. */
typedef struct {
    real *next, *far;
} Handed;

/* What the adjoint needs of one time step. The sound steps are linear, and need nothing. */
typedef struct {
    State states[STAGES + 1]; /* before each stage, and before the rain */
    Vector mean_flux[STAGES];
    real *falling, *falling_ice, *deficit; /* as each level received them from above */
} Record;

/* Duals of the model's fields. Those of tendencies are divided by their control volume's depth,
 * so that a face's dual is a plain difference in every direction. */
typedef struct {
    State start, latest;
    real *gain[SPECIES], *heating;
    Vector force;
    Vector mean_flux, velocity;
    Vector push; /* the momentum's times the openness, if there is any */
    real *theta, *outflow;
    Vector carrying_along, carrying_across, carrying_upward; /* the flows that carry momentum */
    real *falling, *falling_ice, *deficit;                   /* one row a slab */
    Viscosity viscosity;
    real *strain[STRAINS];
} Dual;

typedef struct {
    Setup setup;
    ptrdiff_t pitch, slab_size, field_size;
    Row *rows; /* from level -2 to `levels` + 1, mirrored in the ground and lid */
    Volume *volumes[VOLUMES]; /* by level */
    Stage stages[STAGES];

    Air start, latest; /* at the start of the step, and after its latest stage */
    real *water_start[SPECIES], *water_latest[SPECIES], *water_next[SPECIES];

    Vector velocity; /* these four are diagnosed from the latest stage */
    real *theta, *pressure, *moist_density;

    Vector force; /* these two are held fixed through a stage's sound steps */
    real *heating;
    real *damped;   /* ρθ extrapolated in time, whose gradient damps divergence */
    Vector mean_flux; /* of dry air over the stage */

    Vector openness;                        /* only if the setup has it */
    Viscosity viscosity;                    /* only with turbulence */
    Handed across[SPECIES];                 /* only with the limiter, as is the next */
    real *scratch;                          /* SCRATCH slabs for each thread */

    real *carry, *deficit, *fallen, *fallen_ice; /* one row a slab; `fallen` is the step's rain */
    bool *within_limits;                         /* one a slab */

    Dual dual; /* only in a model that is to give gradients, as are the next two */
    State *duals; /* of the latest state, for each set of weights */
    real *tape;

    char *block, *arena; /* the one allocation, and its aligned part that holds all the above */
    size_t arena_used;
} Model;

/* What one sweep over the slabs works on. */
typedef struct {
    const Stage *stage;
    const Air *air;
    real *const *water;
    bool first, last; /* of the stage's sound steps */
    const Record *record;
} Sweep;

typedef void Process(const Model *model, const Sweep *sweep, int slab);

/* Each instruction set has its own copy of every function. */
#define JOIN_(name, variant) cloud_##name##_##variant
#define JOIN(name, variant) JOIN_(name, variant)
#define advance JOIN(advance, VARIANT)
#define differentiate JOIN(differentiate, VARIANT)
#define take_step JOIN(take_step, VARIANT)
#define take_new_step JOIN(take_new_step, VARIANT)
#define take_step_back JOIN(take_step_back, VARIANT)
#define create_model JOIN(create_model, VARIANT)
#define destroy_model JOIN(destroy_model, VARIANT)
#define import_state JOIN(import_state, VARIANT)
#define export_state JOIN(export_state, VARIANT)
#define copy_field JOIN(copy_field, VARIANT)
#define copy_state JOIN(copy_state, VARIANT)
#define describe_rows JOIN(describe_rows, VARIANT)
#define describe_volumes JOIN(describe_volumes, VARIANT)
#define factorise JOIN(factorise, VARIANT)
#define diagnose JOIN(diagnose, VARIANT)
#define slow_tendencies JOIN(slow_tendencies, VARIANT)
#define sound_across JOIN(sound_across, VARIANT)
#define sound_within JOIN(sound_within, VARIANT)
#define transport_water JOIN(transport_water, VARIANT)
#define warm_rain JOIN(warm_rain, VARIANT)
#define limited_fluxes JOIN(limited_fluxes, VARIANT)
#define limited_transport JOIN(limited_transport, VARIANT)
#define bulk_water JOIN(bulk_water, VARIANT)
#define eddy_viscosity JOIN(eddy_viscosity, VARIANT)
#define stagger_viscosity JOIN(stagger_viscosity, VARIANT)
#define mix_air JOIN(mix_air, VARIANT)
#define mix_water JOIN(mix_water, VARIANT)
#define relax JOIN(relax, VARIANT)
#define check_limits JOIN(check_limits, VARIANT)
#define diagnose_adjoint JOIN(diagnose_adjoint, VARIANT)
#define slow_tendencies_adjoint JOIN(slow_tendencies_adjoint, VARIANT)
#define sound_start_adjoint JOIN(sound_start_adjoint, VARIANT)
#define sound_across_adjoint JOIN(sound_across_adjoint, VARIANT)
#define sound_within_adjoint JOIN(sound_within_adjoint, VARIANT)
#define mean_upward_flux_adjoint JOIN(mean_upward_flux_adjoint, VARIANT)
#define water_update_adjoint JOIN(water_update_adjoint, VARIANT)
#define water_advection_adjoint JOIN(water_advection_adjoint, VARIANT)
#define warm_rain_adjoint JOIN(warm_rain_adjoint, VARIANT)
#define limited_fluxes_adjoint JOIN(limited_fluxes_adjoint, VARIANT)
#define limited_transport_adjoint JOIN(limited_transport_adjoint, VARIANT)
#define bulk_water_adjoint JOIN(bulk_water_adjoint, VARIANT)
#define mixing_adjoint JOIN(mixing_adjoint, VARIANT)
#define eddy_viscosity_adjoint JOIN(eddy_viscosity_adjoint, VARIANT)
#define strain_adjoint JOIN(strain_adjoint, VARIANT)
#define relax_adjoint JOIN(relax_adjoint, VARIANT)

Advance advance;
Differentiate differentiate;
void take_step(Model *model, const Record *record);
bool take_new_step(Model *model, const Record *record, int step, real *rainfall);
void take_step_back(const Model *model, const Record *record, int step, const real *weights);
bool create_model(Model *model, const Setup *setup, const Level *levels, int duals, int tape);
void destroy_model(Model *model);
void import_state(const Model *model, const State *to, const real *state);
void export_state(const Model *model, const State *from, real *state);
void copy_field(const Model *model, real *to, const real *from);
void copy_state(const Model *model, const State *to, const State *from);
void describe_rows(const Model *model, const Level *levels);
void describe_volumes(const Model *model);
void factorise(const Model *model, const Stage *stage);
Process diagnose, slow_tendencies, sound_across, sound_within, transport_water, warm_rain, relax,
    check_limits;
Process diagnose_adjoint, slow_tendencies_adjoint, sound_start_adjoint, sound_across_adjoint,
    sound_within_adjoint, mean_upward_flux_adjoint, water_update_adjoint, water_advection_adjoint,
    warm_rain_adjoint, relax_adjoint;
Process limited_fluxes, limited_transport, limited_fluxes_adjoint, limited_transport_adjoint;
Process bulk_water, bulk_water_adjoint;
Process eddy_viscosity, stagger_viscosity, mix_air, mix_water, mixing_adjoint,
    eddy_viscosity_adjoint, strain_adjoint;

INLINE bool is_box(const Model *model) { return model->setup.slabs > 1; }

/* Whether level k's top face has fewer than two levels on one side. */
INLINE bool is_near_wall(const Model *model, int k) { return k < 1 || k > model->setup.levels - 3; }

INLINE int variables_of(const Setup *setup) { return setup->schemes.ice ? VARIABLES : ICE; }

INLINE int species_of(const Model *model) { return variables_of(&model->setup) - VAPOUR; }

INLINE ptrdiff_t pitch_of(const Setup *setup) {
    return (setup->columns + 2 * HALO + LINE - 1) / LINE * LINE;
}

/* An odd number of cache lines, so that the tape's fields start in different cache sets. */
INLINE ptrdiff_t field_size_of(const Setup *setup) {
    return (pitch_of(setup) * (setup->levels + 2 * REACH) * setup->slabs / LINE | 1) * LINE;
}

INLINE State state_of(const Air *air, real *const *water) {
    return (State){*air, {water[0], water[1], water[2], water[3]}};
}

INLINE real *field_of(const State *state, int variable) {
    const Air *air = &state->air;
    real *const fields[VAPOUR] = {air->density, air->rho_theta, air->momentum.along,
                                  air->momentum.across, air->momentum.upward};
    return variable < VAPOUR ? fields[variable] : state->water[variable - VAPOUR];
}

/* A direction is named by its momentum: ALONG, ACROSS or UPWARD. A slice has no ACROSS. */
#define EACH_DIRECTION(direction, box)                                                             \
    _Pragma("GCC unroll 3") for (int direction = ALONG; direction <= UPWARD; direction++)          \
        if (box || direction != ACROSS)

INLINE real *component(const Vector *vector, int direction) {
    if (direction == ALONG)
        return vector->along;
    return direction == ACROSS ? vector->across : vector->upward;
}

/* The lower level's share of the control volume on its top face. */
INLINE scalar lower_share(const Row *row) { return row->base.thickness * row->per_gap / 2; }

INLINE ptrdiff_t row_start(const Model *model, int slab, int level) {
    return slab * model->slab_size + level * model->pitch;
}

/* A field that has only this slab, and stays in the cache. Its ghost rows are zero. */
INLINE real *scratch(const Model *model, int number, int slab) {
#ifdef _OPENMP
    number += SCRATCH * omp_get_thread_num();
#endif
    return model->scratch + (number - slab) * model->slab_size;
}

/* From a cell to its counterpart `shift` slabs away. */
INLINE ptrdiff_t slab_offset(const Model *model, int slab, int shift) {
    const int slabs = model->setup.slabs;
    return ((slab + shift + REACH * slabs) % slabs - slab) * model->slab_size;
}

/* From a cell to the one before it (`shift` is -1) or after it (1) in a direction. */
INLINE ptrdiff_t neighbour(const Model *model, int slab, int direction, int shift) {
    if (direction == ACROSS)
        return slab_offset(model, slab, shift);
    return direction == ALONG ? shift : shift * model->pitch;
}

/* Fills a row's halos. Lanes beyond them hold values that nothing reads. A row's last vector may
 * reach into the halo of the row above, so a sweep downward must wrap that row later. */
INLINE void wrap(real *row, int columns) {
    memcpy(row - HALO, row + columns - HALO, HALO * sizeof *row);
    memcpy(row + columns, row, HALO * sizeof *row);
}

INLINE void wrap_slab(const Model *model, real *field, int slab) {
    const int columns = model->setup.columns;
    const ptrdiff_t up = model->pitch, end = row_start(model, slab, model->setup.levels);
    for (ptrdiff_t first = row_start(model, slab, 0); first < end; first += up)
        wrap(field + first, columns);
}

INLINE void clear_row(const Model *model, real *row) {
    memset(row, 0, (size_t)(model->pitch - 2 * HALO) * sizeof *row);
}

/* Fills the ghost rows of a field on cell centres, with their halos, for a free-slip ground and
 * lid. */
INLINE void mirror(const Model *model, real *field, int slab) {
    const int levels = model->setup.levels;
    const size_t bytes = (size_t)(model->setup.columns + 2 * HALO) * sizeof *field;
    field -= HALO;
    for (int k = 0; k < REACH; k++) {
        memcpy(field + row_start(model, slab, -1 - k), field + row_start(model, slab, k), bytes);
        memcpy(field + row_start(model, slab, levels + k),
               field + row_start(model, slab, levels - 1 - k), bytes);
    }
}

/* w changes sign in the ground and the lid, which are the top faces of levels -1 and `lid`. */
INLINE void reflect(const Model *model, real *w, int slab) {
    const int lid = model->setup.levels - 1;
    real *ground = w + row_start(model, slab, -1), *top = w + row_start(model, slab, lid);
    for (ptrdiff_t depth = model->pitch; depth < REACH * model->pitch; depth += model->pitch)
        for (int i = 0; i <= model->setup.columns; i++) {
            ground[i - depth] = -ground[i + depth];
            top[i + depth] = -top[i - depth];
        }
}

/* How much leaves the cell at `at` sideways, given each direction's time over its spacing. */
INLINE vec sideways_outflow(const Vector *flux, ptrdiff_t at, ptrdiff_t previous, scalar along,
                            scalar across, bool box) {
    const vec in_slab = along * (load(flux->along + at) - load(flux->along + at - 1));
    if (!box)
        return in_slab;
    return in_slab + across * (load(flux->across + at) - load(flux->across + at + previous));
}

/* The share by which a cell's water raises the moist factor above the resting one. */
INLINE vec swelling_of(const Level *level, vec vapour, vec liquid, vec ice) {
    return level->swelling[0] * (vapour - level->vapour) + level->swelling[1] * liquid +
           level->swelling[3] * ice;
}

/* The share by which the ρθ that gives the pressure exceeds the resting one. */
INLINE vec compression_of(const Row *row, vec extra_rho_theta, vec swelling) {
    const vec own = extra_rho_theta * row->per_rho_theta;
    return own + swelling * (1 + own);
}

/* (1 + x)^power − 1 by its binomial series; within 2e-6 for |x| < 0.25 and the powers used. */
INLINE vec binomial(vec x, scalar power) {
    const scalar c2 = power * (power - 1) / 2, c3 = c2 * (power - 2) / 3;
    const scalar c4 = c3 * (power - 3) / 4, c5 = c4 * (power - 4) / 5, c6 = c5 * (power - 5) / 6;
    return x * (power + x * (c2 + x * (c3 + x * (c4 + x * (c5 + x * c6)))));
}

INLINE vec binomial_slope(vec x, scalar power) {
    const scalar c2 = power * (power - 1), c3 = c2 * (power - 2) / 2, c4 = c3 * (power - 3) / 3;
    const scalar c5 = c4 * (power - 4) / 4, c6 = c5 * (power - 5) / 5;
    return power + x * (c2 + x * (c3 + x * (c4 + x * (c5 + x * c6))));
}

#endif
