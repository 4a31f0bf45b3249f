/* The library's interface, mirrored by library.py. All quantities are in SI units.
 *
 * The domain is periodic, and is a stack of vertical slabs. "Along" is the horizontal direction
 * within a slab and "across" the one from slab to slab, so a 2D slice is a single slab. */
#ifndef CLOUD_H
#define CLOUD_H

#include <stddef.h>

#ifdef CLOUD_SINGLE
typedef float scalar;
#else
typedef double scalar;
#endif

/* The tests build the model in complex numbers, to check its adjoint by the complex step. */
#ifdef CLOUD_COMPLEX
typedef double _Complex real;
#else
typedef scalar real;
#endif

/* One level of the grid, with the resting state about which sound waves are linearised. */
typedef struct {
    scalar thickness;
    scalar density; /* of dry air */
    scalar theta;   /* θ (1 + r_v R_v / R_d), or with `laws` the mixture's θ; see layout.py */
    scalar vapour;  /* mixing ratio r_v */
    scalar wind_along, wind_across;
    scalar sponge;        /* rate at which w is damped on the level's top face */
    scalar mixing_length; /* Smagorinsky's */
    scalar moist_factor;  /* takes `theta` to the θ that gives the pressure by itself */
    scalar swelling[4];   /* the share of itself that this factor gains, for each mixing ratio */
} Level;

/* What 1 g/m³ of falling particles does on one level. particles.py derives these. */
typedef struct {
    scalar speed;
    scalar collection;            /* the share of the cloud that it sweeps up each second */
    scalar still, ventilated;     /* its surface for the exchange of vapour and heat, in 1/m² */
    scalar conduction, diffusion; /* resist that exchange: per kg/m³ of saturation, and alone */
} Law;

typedef struct {
    Law rain, ice;
    scalar sticking;    /* the share of the cloud ice that stays on the ice which hits it */
    scalar aggregation; /* the share of the cloud ice that becomes snow each second */
} Laws;

enum { UPWIND5, UPWIND3, CENTRED4 };
enum { NO_TURBULENCE, HORIZONTAL_TURBULENCE, FULL_TURBULENCE };

typedef struct {
    int advection, turbulence;
    int limiter, ice;           /* true or false */
    double numerical_diffusion; /* the rate at which a wave of two cells decays */
    double droplets;            /* per cm³, for Berry's autoconversion; 0 for Kessler's */
    double phase_change;        /* the share of the way to equilibrium that water goes in a step */
    const Laws *laws;           /* one a level; NULL for the rain of Klemp and Wilhelmson */
} Schemes;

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
    Schemes schemes;
    Period periods[PERIODS];
    const scalar *target, *relaxation; /* a state, and the share of the way to it that each value
                                          goes in a step; both NULL for none */
    const scalar *openness;            /* the open share of each cell's high faces ALONG and ACROSS,
                                          and of its depth UPWARD; or NULL */
    size_t tape_bytes;                 /* the most that a gradient is to keep of the run */
} Setup;

/* The state is one array of (variable, slab, level, column). Momenta are those of dry air, on
 * each cell's high face; water is given as mixing ratios. Density and ρθ are departures from their
 * level's `density` and `density * theta`, as inside, so a run can pause and lose no bit.
 * ICE, which is snow and graupel, is there only if the schemes have it. */
enum { DENSITY, RHO_THETA, ALONG, ACROSS, UPWARD, VAPOUR, CLOUD, RAIN, ICE, VARIABLES };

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

/* The NAMEs that this processor can run, fastest first and separated by spaces. Those that
 * end in _single take floats, and come last. */
const char *cloud_instruction_sets(void);

/* Exists only for its name, whose number rises with any change to this file's meaning. So a library
 * that was built from older sources is refused. */
void cloud_interface_3(void);

#endif
