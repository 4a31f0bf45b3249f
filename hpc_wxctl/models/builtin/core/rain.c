/* Warm rain after Klemp and Wilhelmson (1978), with its switches rounded.
 *
 * Their powers of the rain content are taken to the nearest eighth, and matched at 1 g/m³, so that
 * three square roots give them all. */
#include "autoconversion.h"

#define ACCRETION_RATE 2.2

#define GRAM_PER_CC 1.0e3 /* kg/m³ */

#define FALL_SPEED 5.52                 /* 36.34 (1e-6 g/cm³)^0.1364 */
#define STILL_EVAPORATION 1.133e-3      /* 1.6 (1e-6)^0.525 */
#define VENTILATED_EVAPORATION 5.235e-3 /* 124.9 (1e-6)^(0.525 + 0.2046) */
#define CONDUCTION_RESISTANCE 5.4e5
#define DIFFUSION_RESISTANCE 2.55e8 /* for pressure in Pa */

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

/* From the cell's duals to those of the density, ρθ and vapour that it was made of. */
INLINE void cell_adjoint(const Row *row, const Cell *cell, vec extra_rho_theta, vec vapour, Cell d,
                         real *d_density, real *d_rho_theta, vec *d_vapour) {
    const vec per_density = cell->per_mass * row->base.thickness;
    const vec d_theta = d.theta / (1 + VAPOUR_RATIO * vapour);
    const vec d_exner = d.exner + R_DRY * (row->rho_theta + extra_rho_theta) * d.pressure;
    const vec slope = row->exner * row->per_rho_theta *
                      binomial_slope(extra_rho_theta * row->per_rho_theta, GAMMA - 1);
    add(d_rho_theta, R_DRY * cell->exner * d.pressure + d_theta * per_density + slope * d_exner);
    add(d_density, d.density + d.mass * row->base.thickness -
                       (d.per_mass * cell->per_mass + d.theta * cell->theta) * per_density);
    *d_vapour -= VAPOUR_RATIO * cell->theta * d_theta;
}

/* The share of a store that a rate removes in one step, by the backward Euler rule. */
INLINE vec depletion(vec rate, scalar step) { return rate * step / (1 + rate * step); }

INLINE vec depletion_slope(vec rate, scalar step) {
    const vec kept = 1 - depletion(rate, step);
    return step * kept * kept;
}

/* Advection undershoots. Missing rain is taken from the cloud, missing cloud will condense from the
 * vapour, and missing vapour is borrowed from the level below, through `deficit` in kg/m². */
INLINE void fill_holes(Water *water, const Cell *cell, vec *deficit, bool lowest) {
    const vec rain = positive(water->rain);
    water->cloud += water->rain - rain;
    water->rain = rain;
    water->vapour -= *deficit * cell->per_mass;
    const vec owed = lowest ? splat(0) : larger(-(water->vapour + water->cloud), splat(0));
    water->vapour += owed;
    *deficit = owed * cell->mass;
}

/* `owed` is the deficit that was passed down. Where there is no water at all, the slopes are those
 * of adding some. */
INLINE void fill_holes_adjoint(Water old, const Cell *cell, vec deficit, vec owed, Water *d,
                               Cell *d_cell, vec *d_deficit) {
    const vec d_owed = if_positive(owed, d->vapour + *d_deficit * cell->mass);
    d_cell->mass += *d_deficit * owed * cell->per_mass;
    d->vapour -= d_owed;
    d->cloud -= d_owed;
    d->rain = where_above(splat(0), old.rain, d->cloud, d->rain);
    d_cell->per_mass -= d->vapour * deficit;
    *d_deficit = -d->vapour * cell->per_mass;
}

/* The share of the rain that evaporates each second. */
INLINE vec evaporation_rate(vec vapour, vec saturated, vec pressure, vec per_eighth) {
    const vec per_quarter = per_eighth * per_eighth;
    const vec drops = per_quarter * (STILL_EVAPORATION * per_quarter + VENTILATED_EVAPORATION);
    return GRAM_PER_CC / TYPICAL_RAIN * drops * positive(saturated - vapour) * pressure /
           (CONDUCTION_RESISTANCE * pressure * saturated + DIFFUSION_RESISTANCE);
}

/* Returns the dual of `per_eighth`, and adds to the others. */
INLINE vec evaporation_adjoint(vec vapour, vec saturated, vec pressure, vec per_eighth, vec d_rate,
                               vec *d_vapour, vec *d_saturated, vec *d_pressure) {
    const vec per_quarter = per_eighth * per_eighth, dryness = positive(saturated - vapour);
    const vec drops = per_quarter * (STILL_EVAPORATION * per_quarter + VENTILATED_EVAPORATION);
    const vec conductance =
        1 / (CONDUCTION_RESISTANCE * pressure * saturated + DIFFUSION_RESISTANCE);

    const vec d_product = GRAM_PER_CC / TYPICAL_RAIN * conductance * d_rate;
    const vec d_dryness = if_positive(dryness, d_product * drops * pressure);
    const vec d_conduction =
        -CONDUCTION_RESISTANCE * d_product * drops * dryness * pressure * conductance;
    *d_vapour -= d_dryness;
    *d_saturated += d_dryness + d_conduction * pressure;
    *d_pressure += d_product * drops * dryness + d_conduction * saturated;
    return d_product * dryness * pressure * 2 * per_eighth *
           (2 * STILL_EVAPORATION * per_quarter + VENTILATED_EVAPORATION);
}

INLINE scalar accretion_of(const Row *row) {
    return ACCRETION_RATE * sqrt(sqrt(sqrt(row->base.density / TYPICAL_RAIN)));
}

/* Condensation, evaporation, autoconversion and accretion. Returns the vapour that condensed. */
INLINE vec convert(Water *water, const Cell *cell, const Row *row, Autoconversion law,
                   vec per_eighth, scalar step) {
    const Saturation saturation = saturation_of(cell->theta * cell->exner, cell->pressure);
    const vec cloud = equilibrium_cloud(*water, saturation);
    const vec drying =
        evaporation_rate(water->vapour, saturation.ratio, cell->pressure, per_eighth);
    const vec evaporated = water->rain * depletion(drying, step);
    const vec converted = autoconverted(law, cloud);
    const scalar accretion = accretion_of(row);
    const vec collected =
        (cloud - converted) * depletion(accretion * water->rain * per_eighth, step);
    const vec condensed = cloud - water->cloud - evaporated;
    water->vapour -= condensed;
    water->cloud = cloud - converted - collected;
    water->rain += converted + collected - evaporated;
    return condensed;
}

/* `water` is as it was before. Returns the dual of `per_eighth`. */
INLINE vec convert_adjoint(Water water, const Cell *cell, const Row *row, Autoconversion law,
                           vec per_eighth, scalar step, vec d_condensed, Water *d, Cell *d_cell) {
    const vec temperature = cell->theta * cell->exner;
    const Saturation saturation = saturation_of(temperature, cell->pressure);
    const vec cloud = equilibrium_cloud(water, saturation);
    const vec drying = evaporation_rate(water.vapour, saturation.ratio, cell->pressure, per_eighth);
    const vec converted = autoconverted(law, cloud);
    const scalar accretion = accretion_of(row);
    const vec collecting = accretion * water.rain * per_eighth;

    d_condensed -= d->vapour;
    const vec d_collected = d->rain - d->cloud, d_evaporated = -d->rain - d_condensed;
    const vec d_left = d_collected * depletion(collecting, step);
    const vec d_thick = autoconversion_slope(law, cloud) * (d_collected - d_left);
    const vec d_cloud = d->cloud + d_condensed + d_left + d_thick;
    const vec d_collecting =
        accretion * d_collected * (cloud - converted) * depletion_slope(collecting, step);
    const vec d_drying = d_evaporated * water.rain * depletion_slope(drying, step);
    d->rain += d_evaporated * depletion(drying, step) + d_collecting * per_eighth;
    d->cloud = -d_condensed;

    Saturation d_saturation = {0};
    const vec d_per_eighth =
        evaporation_adjoint(water.vapour, saturation.ratio, cell->pressure, per_eighth, d_drying,
                            &d->vapour, &d_saturation.ratio, &d_cell->pressure);
    equilibrium_cloud_adjoint(water, saturation, d_cloud, d, &d_saturation);
    const vec d_temperature =
        saturation_adjoint(temperature, cell->pressure, d_saturation, &d_cell->pressure);
    d_cell->theta += d_temperature * cell->exner;
    d_cell->exner += d_temperature * cell->theta;
    return d_per_eighth + d_collecting * water.rain;
}

/* Implicit upwind sedimentation, which is stable and positive at any step. `falling`, in kg/m²,
 * comes from the level above and is passed to the one below. */
INLINE void fall(Water *water, const Cell *cell, const Row *row, vec eighth, real *falling,
                 scalar step) {
    const vec rain = water->rain + load(falling) * cell->per_mass;
    const vec speed = FALL_SPEED * row->fall_factor * eighth;
    const vec fallen = rain * depletion(speed * row->per_thickness, step);
    water->rain = rain - fallen;
    store(falling, fallen * cell->mass);
}

/* `water` and `falling` are as they were before. Returns the dual of `eighth`. */
INLINE vec fall_adjoint(Water water, const Cell *cell, const Row *row, vec eighth, vec falling,
                        scalar step, Water *d, Cell *d_cell, real *d_falling) {
    const vec rain = water.rain + falling * cell->per_mass;
    const scalar rate = FALL_SPEED * row->fall_factor * row->per_thickness;
    const vec share = depletion(rate * eighth, step);

    const vec d_fallen = load(d_falling) * cell->mass - d->rain;
    d_cell->mass += load(d_falling) * rain * share;
    d->rain += d_fallen * share;
    d_cell->per_mass += d->rain * falling;
    store(d_falling, d->rain * cell->per_mass);
    return rate * d_fallen * rain * depletion_slope(rate * eighth, step);
}

/* The change of ρθ (1 + r_v R_v / R_d), from latent heat and from the change of vapour. */
INLINE vec expansion(const Cell *cell, vec condensed, vec old_vapour, vec vapour) {
    const vec warming = LATENT_HEAT / CP_DRY * condensed / cell->exner;
    const vec moistening = VAPOUR_RATIO * (vapour - old_vapour);
    return cell->density * (warming * (1 + VAPOUR_RATIO * vapour) + cell->theta * moistening);
}

/* Returns the dual of `condensed`, and adds to the others. */
INLINE vec expansion_adjoint(const Cell *cell, vec condensed, vec old_vapour, vec vapour,
                             vec d_expansion, Cell *d_cell, vec *d_old_vapour, vec *d_vapour) {
    const vec per_exner = 1 / cell->exner, moist = 1 + VAPOUR_RATIO * vapour;
    const vec warming = LATENT_HEAT / CP_DRY * condensed * per_exner;
    const vec moistening = VAPOUR_RATIO * (vapour - old_vapour);

    const vec d_change = d_expansion * cell->density;
    d_cell->density += d_expansion * (warming * moist + cell->theta * moistening);
    d_cell->theta += d_change * moistening;
    d_cell->exner -= d_change * moist * warming * per_exner;
    *d_vapour += VAPOUR_RATIO * d_change * (warming + cell->theta);
    *d_old_vapour -= VAPOUR_RATIO * d_change * cell->theta;
    return LATENT_HEAT / CP_DRY * d_change * moist * per_exner;
}

/* The eighth root of the rain content, as a share of TYPICAL_RAIN. */
INLINE vec eighth_root(const Cell *cell, vec rain) {
    return root(root(root(cell->density * rain * (1 / TYPICAL_RAIN) + DRIZZLE)));
}

INLINE Water water_at(const State *state, ptrdiff_t at) {
    return (Water){load(state->water[0] + at), load(state->water[1] + at),
                   load(state->water[2] + at)};
}

INLINE void rain_on_level(const Model *model, const Sweep *sweep, int slab, int k,
                          Autoconversion law) {
    const Row row = model->rows[k];
    const ptrdiff_t first = row_start(model, slab, k);
    real *density = sweep->air->density + first, *rho_theta = sweep->air->rho_theta + first;
    real *vapour = sweep->water[0] + first, *cloud = sweep->water[1] + first;
    real *rain = sweep->water[2] + first;
    real *falling = model->fallen + slab * model->pitch;
    real *deficit = model->deficit + slab * model->pitch;
    const scalar step = model->setup.time_step;
    if (sweep->record) {
        const size_t bytes = (size_t)(model->pitch - 2 * HALO) * sizeof *falling;
        memcpy(sweep->record->falling + first, falling, bytes);
        memcpy(sweep->record->deficit + first, deficit, bytes);
    }

    for (int i = 0; i < model->setup.columns; i += LANES) {
        const Water old = {load(vapour + i), load(cloud + i), load(rain + i)};
        const Cell cell = cell_of(&row, load(density + i), load(rho_theta + i), old.vapour);
        Water water = old;
        vec owed = load(deficit + i);
        fill_holes(&water, &cell, &owed, k == 0);
        store(deficit + i, owed);
        const vec eighth = eighth_root(&cell, water.rain);
        const vec condensed = convert(&water, &cell, &row, law, 1 / eighth, step);
        fall(&water, &cell, &row, eighth, falling + i, step);
        store(rho_theta + i,
              load(rho_theta + i) + expansion(&cell, condensed, old.vapour, water.vapour));
        store(vapour + i, water.vapour);
        store(cloud + i, flushed(water.cloud));
        store(rain + i, flushed(water.rain));
    }
    wrap_water(model, sweep, slab, k + 1);
}

INLINE void rain_on_level_adjoint(const Model *model, const Record *record, int slab, int k,
                                  Autoconversion law) {
    const Row row = model->rows[k];
    const State state = record->states[STAGES], dual = model->dual.latest;
    real *d_falling = model->dual.falling + slab * model->pitch;
    real *d_deficit = model->dual.deficit + slab * model->pitch;
    const scalar step = model->setup.time_step;

    for (int i = 0; i < model->setup.columns; i += LANES) {
        const ptrdiff_t at = row_start(model, slab, k) + i;
        const Water old = water_at(&state, at);
        const vec rho_theta = load(state.air.rho_theta + at), deficit = load(record->deficit + at);
        const Cell cell = cell_of(&row, load(state.air.density + at), rho_theta, old.vapour);
        Water filled = old;
        vec owed = deficit;
        fill_holes(&filled, &cell, &owed, k == 0);
        const vec eighth = eighth_root(&cell, filled.rain), per_eighth = 1 / eighth;
        Water converted = filled;
        const vec condensed = convert(&converted, &cell, &row, law, per_eighth, step);

        Water d = water_at(&dual, at);
        Cell d_cell = {0};
        vec d_old_vapour = splat(0), d_owed = load(d_deficit + i);
        const vec d_condensed =
            expansion_adjoint(&cell, condensed, old.vapour, converted.vapour,
                              load(dual.air.rho_theta + at), &d_cell, &d_old_vapour, &d.vapour);
        const vec d_eighth =
            fall_adjoint(converted, &cell, &row, eighth, load(record->falling + at), step, &d,
                         &d_cell, d_falling + i);
        const vec d_per_eighth =
            convert_adjoint(filled, &cell, &row, law, per_eighth, step, d_condensed, &d, &d_cell);
        const vec per_quarter = per_eighth * per_eighth;
        const vec d_content = (d_eighth - d_per_eighth * per_quarter) * (0.125 / TYPICAL_RAIN) *
                              per_eighth * per_quarter * (per_quarter * per_quarter);
        d_cell.density += d_content * filled.rain;
        d.rain += d_content * cell.density;
        fill_holes_adjoint(old, &cell, deficit, owed, &d, &d_cell, &d_owed);
        cell_adjoint(&row, &cell, rho_theta, old.vapour, d_cell, dual.air.density + at,
                     dual.air.rho_theta + at, &d_old_vapour);
        store(d_deficit + i, d_owed);
        store(dual.water[0] + at, d.vapour + d_old_vapour);
        store(dual.water[1] + at, d.cloud);
        store(dual.water[2] + at, d.rain);
    }
}

void warm_rain(const Model *model, const Sweep *sweep, int slab) {
    real *falling = model->fallen + slab * model->pitch;
    memset(falling, 0, (size_t)model->pitch * sizeof *falling);
    for (int k = model->setup.levels - 1; k >= 0; k--) {
        const Autoconversion law = autoconversion_of(model, &model->rows[k]);
        if (law.berry) /* so that each law is compiled on its own */
            rain_on_level(model, sweep, slab, k, law);
        else
            rain_on_level(model, sweep, slab, k, (Autoconversion){.rate = law.rate});
    }
    wrap_water(model, sweep, slab, 0);
    for (int species = 0; species < species_of(model); species++)
        mirror(model, sweep->water[species], slab);
}

/* From the ground up, starting with the dual of the rain that reached it. */
void warm_rain_adjoint(const Model *model, const Sweep *sweep, int slab) {
    clear_row(model, model->dual.deficit + slab * model->pitch);
    for (int k = 0; k < model->setup.levels; k++) {
        const Autoconversion law = autoconversion_of(model, &model->rows[k]);
        if (law.berry)
            rain_on_level_adjoint(model, sweep->record, slab, k, law);
        else
            rain_on_level_adjoint(model, sweep->record, slab, k,
                                  (Autoconversion){.rate = law.rate});
    }
}
