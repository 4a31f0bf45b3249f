/* Warm rain after Klemp and Wilhelmson (1978), with its switches rounded.
 *
 * Their powers of the rain content are taken to the nearest eighth, and matched at 1 g/m³, so that
 * three square roots give them all. */
#include "condensation.h"

#define AUTOCONVERSION_RATE 1.0e-3
#define AUTOCONVERSION_THRESHOLD 1.0e-3
#define AUTOCONVERSION_SPREAD 5.0e-4
#define ACCRETION_RATE 2.2

#define TYPICAL_RAIN 1.0e-3 /* kg/m³ */
#define GRAM_PER_CC 1.0e3   /* kg/m³ */
#define DRIZZLE 1.0e-3      /* share of TYPICAL_RAIN below which rates become linear in rain */

#define FALL_SPEED 5.52                 /* 36.34 (1e-6 g/cm³)^0.1364 */
#define STILL_EVAPORATION 1.133e-3      /* 1.6 (1e-6)^0.525 */
#define VENTILATED_EVAPORATION 5.235e-3 /* 124.9 (1e-6)^(0.525 + 0.2046) */
#define CONDUCTION_RESISTANCE 5.4e5
#define DIFFUSION_RESISTANCE 2.55e8 /* for pressure in Pa */

#define NEGLIGIBLE 1.0e-30

/* The air in a cell. `mass` is that of the dry air, in kg/m². */
typedef struct {
    vec density, mass, per_mass;
    vec theta, exner, pressure;
} Cell;

INLINE Cell cell_of(const Row *row, vec extra_density, vec extra_rho_theta, vec vapour) {
    const vec density = row->base.density + extra_density, per_density = 1 / density;
    const vec rho_theta = row->rho_theta + extra_rho_theta;
    const vec exner = row->exner * (1 + binomial(extra_rho_theta * row->per_rho_theta, GAMMA - 1));
    return (Cell){
        .density = density,
        .mass = density * row->base.thickness,
        .per_mass = per_density * row->per_thickness,
        .theta = rho_theta * per_density / (1 + VAPOUR_RATIO * vapour),
        .exner = exner,
        .pressure = R_DRY * rho_theta * exner,
    };
}

/* The share of a store that a rate removes in one step, by the backward Euler rule. */
INLINE vec depletion(vec rate, double step) { return rate * step / (1 + rate * step); }

/* Advection undershoots. Missing rain is taken from the cloud, missing cloud will condense from the
 * vapour, and missing vapour is borrowed from the level below, through `deficit` in kg/m². */
INLINE void fill_holes(Water *water, const Cell *cell, double *deficit, bool lowest) {
    const vec rain = positive(water->rain);
    water->cloud += water->rain - rain;
    water->rain = rain;
    water->vapour -= load(deficit) * cell->per_mass;
    const vec owed = lowest ? splat(0) : positive(-(water->vapour + water->cloud));
    water->vapour += owed;
    store(deficit, owed * cell->mass);
}

/* The share of the rain that evaporates each second. */
INLINE vec evaporation_rate(vec vapour, vec saturated, vec pressure, vec per_eighth) {
    const vec per_quarter = per_eighth * per_eighth;
    const vec drops = per_quarter * (STILL_EVAPORATION * per_quarter + VENTILATED_EVAPORATION);
    return GRAM_PER_CC / TYPICAL_RAIN * drops * positive(saturated - vapour) * pressure /
           (CONDUCTION_RESISTANCE * pressure * saturated + DIFFUSION_RESISTANCE);
}

/* Condensation, evaporation, autoconversion and accretion. Returns the vapour that condensed. */
INLINE vec convert(Water *water, const Cell *cell, const Row *row, vec per_eighth, double step) {
    const Saturation saturation = saturation_of(cell->theta * cell->exner, cell->pressure);
    const vec cloud = equilibrium_cloud(*water, saturation);
    const vec drying =
        evaporation_rate(water->vapour, saturation.ratio, cell->pressure, per_eighth);
    const vec evaporated = water->rain * depletion(drying, step);
    const vec converted = AUTOCONVERSION_RATE * step *
                          ramp(cloud - AUTOCONVERSION_THRESHOLD, splat(AUTOCONVERSION_SPREAD));
    const double accretion = ACCRETION_RATE * sqrt(sqrt(sqrt(row->base.density / TYPICAL_RAIN)));
    const vec collected =
        (cloud - converted) * depletion(accretion * water->rain * per_eighth, step);
    const vec condensed = cloud - water->cloud - evaporated;
    water->vapour -= condensed;
    water->cloud = cloud - converted - collected;
    water->rain += converted + collected - evaporated;
    return condensed;
}

/* Implicit upwind sedimentation, which is stable and positive at any step. `falling`, in kg/m²,
 * comes from the level above and is passed to the one below. */
INLINE void fall(Water *water, const Cell *cell, const Row *row, vec eighth, double *falling,
                 double step) {
    const vec rain = water->rain + load(falling) * cell->per_mass;
    const vec speed = FALL_SPEED * row->fall_factor * eighth;
    const vec fallen = rain * depletion(speed * row->per_thickness, step);
    water->rain = rain - fallen;
    store(falling, fallen * cell->mass);
}

/* The change of ρθ (1 + r_v R_v / R_d), from latent heat and from the change of vapour. */
INLINE vec expansion(const Cell *cell, vec condensed, vec old_vapour, vec vapour) {
    const vec warming = LATENT_HEAT / CP_DRY * condensed / cell->exner;
    const vec moistening = VAPOUR_RATIO * (vapour - old_vapour);
    return cell->density * (warming * (1 + VAPOUR_RATIO * vapour) + cell->theta * moistening);
}

/* Keeps out subnormal numbers, which are slow on many processors. */
INLINE vec flushed(vec ratio) { return (ratio + NEGLIGIBLE) - NEGLIGIBLE; }

static void rain_on_level(const Model *model, const Sweep *sweep, int slab, int k) {
    const Row row = model->rows[k];
    const ptrdiff_t first = row_start(model, slab, k);
    double *density = sweep->air->density + first, *rho_theta = sweep->air->rho_theta + first;
    double *vapour = sweep->water[0] + first, *cloud = sweep->water[1] + first;
    double *rain = sweep->water[2] + first;
    double *falling = model->fallen + slab * model->pitch;
    double *deficit = model->deficit + slab * model->pitch;
    const double step = model->setup.time_step;

    for (int i = 0; i < model->setup.columns; i += LANES) {
        const Water old = {load(vapour + i), load(cloud + i), load(rain + i)};
        const Cell cell = cell_of(&row, load(density + i), load(rho_theta + i), old.vapour);
        Water water = old;
        fill_holes(&water, &cell, deficit + i, k == 0);
        const vec content = cell.density * water.rain * (1 / TYPICAL_RAIN) + DRIZZLE;
        const vec eighth = root(root(root(content)));
        const vec condensed = convert(&water, &cell, &row, 1 / eighth, step);
        fall(&water, &cell, &row, eighth, falling + i, step);
        store(rho_theta + i,
              load(rho_theta + i) + expansion(&cell, condensed, old.vapour, water.vapour));
        store(vapour + i, water.vapour);
        store(cloud + i, flushed(water.cloud));
        store(rain + i, flushed(water.rain));
    }
    wrap(rho_theta, model->setup.columns);
    for (int species = 0; species < SPECIES; species++)
        wrap(sweep->water[species] + first, model->setup.columns);
}

void warm_rain(const Model *model, const Sweep *sweep, int slab) {
    double *falling = model->fallen + slab * model->pitch;
    memset(falling, 0, (size_t)model->pitch * sizeof *falling);
    for (int k = model->setup.levels - 1; k >= 0; k--)
        rain_on_level(model, sweep, slab, k);
    for (int species = 0; species < SPECIES; species++)
        mirror(model, sweep->water[species], slab);
}
