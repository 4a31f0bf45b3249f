/* The library's interface, mirrored by library.py. All quantities are in SI units.
 *
 * The domain is periodic, and is a stack of vertical slabs. "Along" is the horizontal direction
 * within a slab and "across" the one from slab to slab, so a 2D slice is a single slab. */
#ifndef CLOUD_H
#define CLOUD_H

#include <stddef.h>

/* The tests build the model in complex numbers, to check its adjoint by the complex step. */
#ifdef CLOUD_COMPLEX
typedef double _Complex real;
#else
typedef double real;
#endif

/* One level of the grid, with the resting state about which sound waves are linearised. */
typedef struct {
    double thickness;
    double density; /* of dry air */
    double theta;   /* moist potential temperature θ (1 + r_v R_v / R_d) */
    double vapour;  /* mixing ratio r_v */
    double wind_along, wind_across;
    double sponge; /* rate at which w is damped on the level's top face */
} Level;

/* A stretch of time over which rain is added up, in steps. A step that it cuts counts in part. */
typedef struct {
    double start, end;
} Period;

enum { PERIODS = 2 };

typedef struct {
    int slabs, levels, columns;
    int steps;
    int sound_steps[3]; /* in each Runge–Kutta stage */
    int threads;
    double spacing_along, spacing_across;
    double time_step;
    double diffusivity;
    double courant_limit, compression_limit;
    double divergence_damping;
    Period periods[PERIODS];
    const double *target, *relaxation; /* a state, and the share of the way to it that each value
                                          goes in a step; both NULL for none */
    size_t tape_bytes;                 /* the most that a gradient is to keep of the run */
} Setup;

/* The state is one array of (variable, slab, level, column). Momenta are those of dry air, on
 * each cell's high face; water is given as mixing ratios. Density and ρθ are departures from their
 * level's `density` and `density * theta`, as inside, so a run can pause and lose no bit. */
enum { DENSITY, RHO_THETA, ALONG, ACROSS, UPWARD, VAPOUR, CLOUD, RAIN, VARIABLES };

enum { OUT_OF_MEMORY = -1 };

/* Advances `state` and adds to `rainfall` (period, slab, column). Returns the number of steps
 * taken, which falls short if the state passes a limit in `setup`, or OUT_OF_MEMORY.
 * There is one such function, cloud_advance_NAME, for each instruction set. */
typedef int Advance(const Setup *setup, const Level *levels, real *state, real *rainfall);

/* Does the same, and for each of `count` sets of `weights` (slab, column) finds the gradient of the
 * first period's weighted rainfall. `gradients` is as many states: on entry the gradient of any
 * later rain with respect to the final state, and on return that of all with respect to the
 * initial one. It is cloud_differentiate_NAME. */
typedef int Differentiate(const Setup *setup, const Level *levels, real *state, real *rainfall,
                          int count, const real *weights, real *gradients);

/* The NAMEs that this processor can run, fastest first and separated by spaces. */
const char *cloud_instruction_sets(void);

/* Exists only for its name, whose number rises with any change to this file's meaning. So a library
 * that was built from older sources is refused. */
void cloud_interface_2(void);

#endif
