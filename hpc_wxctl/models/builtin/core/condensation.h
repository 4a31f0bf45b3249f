/* Saturation over water, and the cloud that is in equilibrium with it. */
#ifndef CLOUD_CONDENSATION_H
#define CLOUD_CONDENSATION_H

#include "model.h"

#define LATENT_HEAT 2.501e6
#define VAPOUR_RATIO (R_VAPOUR / R_DRY)
#define FREEZING 273.15

/* The Magnus formula for the vapour pressure. */
#define MAGNUS_PRESSURE 611.2
#define MAGNUS_SLOPE 17.67
#define MAGNUS_POLE 29.65
#define MAGNUS_SPAN (MAGNUS_SLOPE * (FREEZING - MAGNUS_POLE))
#define COLDEST 110.0 /* K; keeps the formula away from its pole */

#define SATURATION_SPREAD 0.02 /* of humidity within a cell, as a share of saturation */

#define TYPICAL_RAIN 1.0e-3 /* kg/m³ */
#define DRIZZLE 1.0e-3      /* share of TYPICAL_RAIN below which rates become linear in rain */
#define NEGLIGIBLE 1.0e-30

typedef struct {
    vec vapour, cloud, rain;
} Water;

typedef struct {
    vec ratio;    /* the mixing ratio r_s */
    vec feedback; /* 1 + (L / c_p) ∂r_s/∂T */
} Saturation;

/* Fills the halos of all that a change of phase alters on level k. */
INLINE void wrap_water(const Model *model, const Sweep *sweep, int slab, int k) {
    const ptrdiff_t first = row_start(model, slab, k);
    wrap(sweep->air->rho_theta + first, model->setup.columns);
    for (int species = 0; species < species_of(model); species++)
        wrap(sweep->water[species] + first, model->setup.columns);
}

/* Keeps out subnormal numbers, which are slow on many processors. */
INLINE vec flushed(vec ratio) { return (ratio + NEGLIGIBLE) - NEGLIGIBLE; }

/* max(x, 0), averaged over x ± spread. */
INLINE vec ramp(vec x, vec spread) {
    const vec corner = positive(spread - magnitude(x));
    return positive(x) + corner * corner / (4 * spread);
}

/* Its slope in x. Its slope in the spread is this times one less this. */
INLINE vec ramp_slope(vec x, vec spread) {
    return smaller(positive(0.5 + x / (2 * spread)), splat(1));
}

INLINE vec exponential_series(vec y) {
    const vec y2 = y * y;
    const vec tail = (1.0 / 24 + y * (1.0 / 120)) + y2 * (1.0 / 720);
    return (1 + y) + y2 * ((1.0 / 2 + y * (1.0 / 6)) + y2 * tail);
}

/* exp(x) as (exp(x / 64))^64; within 1e-9 for |x| < 5, and 1e-4 down to −25. */
INLINE vec exponential(vec x) {
    vec power = exponential_series(x * (1.0 / 64));
    for (int squaring = 0; squaring < 6; squaring++)
        power *= power;
    return power;
}

/* The slope of its logarithm. That of the series is the series less its last term. */
INLINE vec exponential_growth(vec x) {
    const vec y = x * (1.0 / 64), y3 = y * y * y;
    return 1 - y3 * y3 * (1.0 / 720) / exponential_series(y);
}

INLINE vec exponential_slope(vec x) { return exponential(x) * exponential_growth(x); }

INLINE Saturation saturation_of(vec temperature, vec pressure) {
    const vec per_warmth = 1 / (larger(temperature, splat(COLDEST)) - MAGNUS_POLE);
    const vec partial = MAGNUS_PRESSURE * exponential(MAGNUS_SLOPE - MAGNUS_SPAN * per_warmth);
    /* In thin warm air the vapour pressure may exceed the pressure. */
    const vec ratio = partial / (VAPOUR_RATIO * larger(pressure - partial, 0.5 * pressure));
    const vec slope = ratio * (1 + VAPOUR_RATIO * ratio) * MAGNUS_SPAN * per_warmth * per_warmth;
    return (Saturation){ratio, 1 + LATENT_HEAT / CP_DRY * slope};
}

/* Returns the temperature's dual, and adds to the pressure's. */
INLINE vec saturation_adjoint(vec temperature, vec pressure, Saturation d, vec *d_pressure) {
    const vec per_warmth = 1 / (larger(temperature, splat(COLDEST)) - MAGNUS_POLE);
    const vec exponent = MAGNUS_SLOPE - MAGNUS_SPAN * per_warmth;
    const vec partial = MAGNUS_PRESSURE * exponential(exponent);
    const vec dry = pressure - partial, floor = 0.5 * pressure;
    const vec per_dry = 1 / larger(dry, floor), ratio = partial * per_dry * (1 / VAPOUR_RATIO);

    const vec d_slope = LATENT_HEAT / CP_DRY * MAGNUS_SPAN * d.feedback * per_warmth;
    const vec d_ratio = d.ratio + d_slope * per_warmth * (1 + 2 * VAPOUR_RATIO * ratio);
    const vec d_dry = -d_ratio * ratio * per_dry;
    const vec d_partial =
        d_ratio * per_dry * (1 / VAPOUR_RATIO) - where_above(dry, floor, d_dry, splat(0));
    const vec d_per_warmth =
        2 * d_slope * ratio * (1 + VAPOUR_RATIO * ratio) -
        MAGNUS_SPAN * MAGNUS_PRESSURE * exponential_slope(exponent) * d_partial;
    *d_pressure += where_above(dry, floor, d_dry, 0.5 * d_dry);
    return if_positive(temperature - COLDEST, -d_per_warmth * per_warmth * per_warmth);
}

/* One Newton step towards saturation. The cloud never exceeds the water there is. */
INLINE vec equilibrium_cloud(Water water, Saturation saturation) {
    const vec per_feedback = 1 / saturation.feedback;
    const vec excess = water.cloud + (water.vapour - saturation.ratio) * per_feedback;
    const vec cloud = ramp(excess, SATURATION_SPREAD * saturation.ratio * per_feedback);
    return smaller(positive(water.vapour + water.cloud), cloud);
}

INLINE void equilibrium_cloud_adjoint(Water water, Saturation saturation, vec d_cloud,
                                      Water *d_water, Saturation *d) {
    const vec per_feedback = 1 / saturation.feedback, surplus = water.vapour - saturation.ratio;
    const vec excess = water.cloud + surplus * per_feedback, all = water.vapour + water.cloud;
    const vec spread = SATURATION_SPREAD * saturation.ratio * per_feedback;
    const vec slope = ramp_slope(excess, spread);

    const vec d_bound = where_above(ramp(excess, spread), positive(all), d_cloud, splat(0));
    const vec d_all = where_above(splat(0), all, splat(0), d_bound);
    const vec d_excess = (d_cloud - d_bound) * slope, d_spread = d_excess * (1 - slope);
    d_water->vapour += d_all + d_excess * per_feedback;
    d_water->cloud += d_all + d_excess;
    d->ratio += (SATURATION_SPREAD * d_spread - d_excess) * per_feedback;
    d->feedback -= (d_excess * surplus * per_feedback + d_spread * spread) * per_feedback;
}

#endif
