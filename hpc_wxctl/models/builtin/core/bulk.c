/* Single-moment water and ice (Lin, Farley and Orville 1983; Tomita 2008), with switches rounded.
 *
 * Cloud is liquid or ice by its temperature, and so is saturation. What falls is rain, or ice,
 * whose laws are those of snow and graupel blended by level (Khairoutdinov and Randall 2003). Cloud
 * gives up its heat of fusion only when it joins that ice. With Marshall–Palmer sizes, every rate
 * goes as a number of eighth roots of the content.
 *
 * Latent heats vary with temperature, and water adds to the air's heat capacity (Bryan and Fritsch
 * 2002), so cloudy air that rises cools less than dry air does. */
#include "autoconversion.h"

#define CP_VAPOUR 1846.0
#define C_LIQUID 4218.0
#define C_ICE 2106.0
#define FUSION_HEAT 3.33e5
#define TRIPLE_DENSITY (610.78 / (R_VAPOUR * FREEZING)) /* of saturated vapour at 0 °C */
#define CONDUCTIVITY 2.428e-2                           /* of air */

#define MIXED_RANGE 40.0    /* K below freezing, over which cloud turns to ice */
#define FREEZING_SPREAD 1.0 /* K */
#define LEAST_OPENNESS 0.01

typedef struct {
    vec vapour, cloud, rain, ice;
} Phases;

/* Each phase plus its own factor times the same amount. */
INLINE Phases plus(Phases a, const scalar factor[SPECIES], vec amount) {
    return (Phases){a.vapour + factor[0] * amount, a.cloud + factor[1] * amount,
                    a.rain + factor[2] * amount, a.ice + factor[3] * amount};
}

/* What holds for a whole level. */
typedef struct {
    Laws laws;
    Autoconversion autoconversion;
    scalar step, phase_change;
    scalar content;       /* of a mixing ratio of 1, as a share of TYPICAL_RAIN */
    scalar thickness;     /* m */
    scalar feedback;      /* (L / c_v) ∂ ln r_s / ∂T, at constant volume */
    scalar swelling[SPECIES]; /* the part that comes of water's heat capacity */
    scalar rain_heat, ice_heat; /* in J, that a kilogram brings from the level above */
    const Row *row;
    const real *openness;
} Layer;

INLINE scalar resting_temperature(const Row *row) {
    return row->pressure / (row->base.density * (R_DRY + R_VAPOUR * row->base.vapour));
}

static Layer layer_of(const Model *model, int k) {
    const Row *row = &model->rows[k];
    const scalar step = model->setup.time_step, temperature = resting_temperature(row);
    const scalar drop = GRAVITY / row->per_gap, chill = resting_temperature(row + 1) - temperature;
    const scalar latent = LATENT_HEAT + (CP_VAPOUR - C_LIQUID) * (temperature - FREEZING);
    const scalar ratio = latent / temperature - R_VAPOUR, *swelling = row->base.swelling;
    const scalar capacity = CP_DRY - R_DRY + (CP_VAPOUR - R_VAPOUR) * row->base.vapour;
    return (Layer){.laws = model->setup.schemes.laws[k],
                   .autoconversion = autoconversion_of(model, row),
                   .step = step,
                   .phase_change = model->setup.schemes.phase_change,
                   .content = row->base.density / TYPICAL_RAIN,
                   .thickness = row->base.thickness,
                   .feedback = ratio * ratio / (capacity * R_VAPOUR),
                   .swelling = {swelling[0] - VAPOUR_RATIO / row->base.moist_factor, swelling[1],
                                swelling[2], swelling[3]},
                   .rain_heat = drop + C_LIQUID * chill,
                   .ice_heat = drop + C_ICE * chill,
                   .row = row,
                   .openness = model->openness.upward};
}

/* The share of a store that is left after losing `x` times itself: 1 − x, but never below 0. */
INLINE vec kept(vec x) { return 1 / (1 + x * (1 + x)); }

INLINE vec kept_slope(vec x, vec share) { return -(1 + 2 * x) * share * share; }

INLINE vec unit(vec x) { return smaller(positive(x), splat(1)); }

INLINE vec if_within_unit(vec x, vec d) { return if_positive(x * (1 - x), d); }

/* Kirchhoff's ln(ρ_s / ρ_s(0 °C)), as a series in x = 1 − 0 °C / T, for a phase with this latent
 * heat at 0 °C and heat capacity. */
INLINE vec log_saturation(vec x, scalar latent, scalar capacity) {
    const scalar power = (CP_VAPOUR - capacity) / R_VAPOUR - 1;
    return x * (latent / (R_VAPOUR * FREEZING) - 1 +
                x * (power / 2 + x * (power / 3 + x * (power / 4))));
}

INLINE vec log_saturation_slope(vec x, scalar latent, scalar capacity) {
    const scalar power = (CP_VAPOUR - capacity) / R_VAPOUR - 1;
    return latent / (R_VAPOUR * FREEZING) - 1 + power * x * (1 + x * (1 + x));
}

/* The air in a cell. */
typedef struct {
    vec density, per_density, rho_theta, swelling, compression, pressure, per_moist;
    vec temperature, per_temperature;
    vec over_water, over_ice; /* saturation mixing ratios */
    vec liquid, cold; /* the share of the cloud that is liquid, and of the cell below 0 °C */
} Cell;

INLINE Cell cell_of(const Row *row, vec extra_density, vec extra_rho_theta, Phases water,
                    bool ice) {
    Cell c = {.density = row->base.density + extra_density,
              .rho_theta = row->rho_theta + extra_rho_theta,
              .swelling =
                  swelling_of(&row->base, water.vapour, water.cloud + water.rain, water.ice),
              .per_moist = 1 / (1 + VAPOUR_RATIO * water.vapour),
              .liquid = splat(1)};
    c.compression = compression_of(row, extra_rho_theta, c.swelling);
    c.pressure = 1 + binomial(c.compression, GAMMA); /* as a share of the resting one */
    c.per_density = 1 / c.density;
    c.temperature = row->pressure / R_DRY * c.pressure * c.per_density * c.per_moist;
    c.per_temperature = 1 / c.temperature;
    const vec x = 1 - FREEZING * c.per_temperature, triple = TRIPLE_DENSITY * c.per_density;
    c.over_water = triple * exponential(log_saturation(x, LATENT_HEAT, C_LIQUID));
    if (ice) {
        c.over_ice = triple * exponential(log_saturation(x, LATENT_HEAT + FUSION_HEAT, C_ICE));
        c.liquid = unit(1 + (c.temperature - FREEZING) * (1 / MIXED_RANGE));
        c.cold = unit(0.5 - (c.temperature - FREEZING) * (0.5 / FREEZING_SPREAD));
    }
    return c;
}

/* Adds to the duals of the density, ρθ and water that the cell was made of. */
INLINE void cell_adjoint(const Row *row, const Cell *c, Cell d, real *d_density, real *d_rho_theta,
                         Phases *d_old, bool ice) {
    const vec x = 1 - FREEZING * c->per_temperature;
    const vec d_water = d.over_water * c->over_water, d_ice = d.over_ice * c->over_ice;
    vec d_x = d_water * exponential_growth(log_saturation(x, LATENT_HEAT, C_LIQUID)) *
              log_saturation_slope(x, LATENT_HEAT, C_LIQUID);
    if (ice) {
        d_x += d_ice * exponential_growth(log_saturation(x, LATENT_HEAT + FUSION_HEAT, C_ICE)) *
               log_saturation_slope(x, LATENT_HEAT + FUSION_HEAT, C_ICE);
        d.temperature += if_within_unit(c->liquid, d.liquid) * (1 / MIXED_RANGE) -
                         if_within_unit(c->cold, d.cold) * (0.5 / FREEZING_SPREAD);
    }
    const vec d_log = d.temperature * c->temperature -
                      (d.per_temperature - FREEZING * d_x) * c->per_temperature;
    const vec d_compression =
        row->per_rho_theta * d_log * binomial_slope(c->compression, GAMMA) / c->pressure;
    const vec d_swelling = d_compression * c->rho_theta;
    add(d_rho_theta, d.rho_theta + d_compression * (1 + c->swelling));
    add(d_density, d.density - (d_log + d_water + d_ice + d.per_density * c->per_density) *
                                   c->per_density);
    d_old->vapour -= VAPOUR_RATIO * c->per_moist * d_log;
    *d_old = plus(*d_old, row->base.swelling, d_swelling);
}

/* Rain or ice in a cell. `sweep` and `surface` are its law's, for each unit of mixing ratio. */
typedef struct {
    vec eighth, per_eighth;
    vec courant, sweep, surface; /* times the step */
} Particles;

INLINE Particles particles_of(const Layer *layer, const Law *law, vec ratio, vec per_depth) {
    const vec eighth = root(root(root(layer->content * ratio + DRIZZLE))), p = 1 / eighth;
    const scalar scale = layer->step * layer->content, wind = scale * law->ventilated / 2;
    /* The ventilated surface goes as the power 11/16, taken as the mean of 5/8 and 3/4. */
    return (Particles){eighth, p, layer->step * law->speed * per_depth * eighth,
                       scale * law->collection * p,
                       p * p * (wind + p * (wind + p * (scale * law->still)))};
}

/* Returns the dual of the mixing ratio. */
INLINE vec particles_adjoint(const Layer *layer, const Law *law, const Particles *of, Particles d) {
    const scalar scale = layer->step * layer->content, wind = scale * law->ventilated / 2;
    const vec p = of->per_eighth, p2 = p * p, p4 = p2 * p2;
    const vec d_log = d.courant * of->courant - d.sweep * of->sweep -
                      d.surface * p2 * (2 * wind + p * (3 * wind + p * (4 * scale * law->still)));
    return layer->content / 8 * d_log * p4 * p4;
}

/* The share of the particles that evaporates in a step, which is negative if they grow. */
INLINE vec drying(const Layer *layer, const Law *law, vec surface, vec saturated, vec vapour) {
    const scalar conduction = law->conduction * layer->row->base.density;
    return surface * (saturated - vapour) / (conduction * saturated + law->diffusion);
}

INLINE void drying_adjoint(const Layer *layer, const Law *law, vec surface, vec saturated,
                           vec vapour, vec d_share, vec *d_surface, vec *d_saturated,
                           vec *d_vapour) {
    const scalar conduction = law->conduction * layer->row->base.density;
    const vec conductance = 1 / (conduction * saturated + law->diffusion);
    const vec d_product = d_share * conductance, d_dryness = d_product * surface;
    *d_surface += d_product * (saturated - vapour);
    *d_saturated += d_dryness * (1 - conduction * (saturated - vapour) * conductance);
    *d_vapour -= d_dryness;
}

/* A cell's step, with all that its adjoint needs. Each `kept_` is the share that a loss leaves. */
typedef struct {
    Cell cell;
    Phases old, filled, changed; /* as it came, without holes, and before it falls */
    Particles rain, ice;
    vec droplets, catch, collecting, kept_cloud; /* cloud to rain */
    vec drying, kept_rain;                       /* rain to vapour */
    vec subliming, damped, sublimed;             /* ice to vapour */
    vec wet, dry, warmth, melting, kept_ice;     /* rain to ice, and back */
    Water cloudy;                                /* vapour to cloud */
    Saturation saturation;
    vec condensed, frozen; /* all that left the vapour, and all that joined the ice */
} Step;

/* Advection undershoots. What is missing is taken from the cloud, which condenses it again. */
INLINE Phases without_holes(Phases water) {
    const vec rain = positive(water.rain), ice = positive(water.ice);
    const vec cloud = water.cloud + (water.rain - rain) + (water.ice - ice);
    return (Phases){water.vapour, cloud, rain, ice};
}

/* Returns the cloud that becomes rain. Where it is cold, that rain freezes in the same step. */
INLINE vec collect(Step *s, const Layer *layer, bool ice) {
    const vec cloud = positive(s->filled.cloud), liquid = s->cell.liquid;
    s->collecting = s->rain.sweep * s->filled.rain;
    if (ice) {
        s->catch = liquid + layer->laws.sticking * (1 - liquid);
        s->collecting += s->ice.sweep * s->filled.ice * s->catch +
                         layer->step * layer->laws.aggregation * (1 - liquid);
    }
    s->kept_cloud = kept(s->collecting);
    s->droplets = cloud - autoconverted(layer->autoconversion, liquid * cloud);
    return cloud - s->droplets * s->kept_cloud;
}

INLINE void collect_adjoint(const Step *s, const Layer *layer, vec d_collected, Step *d, bool ice) {
    const vec cloud = positive(s->filled.cloud), liquid = s->cell.liquid;
    const vec d_droplets = -d_collected * s->kept_cloud;
    const vec d_liquid = -d_droplets * autoconversion_slope(layer->autoconversion, liquid * cloud);
    const vec d_collecting = -d_collected * s->droplets * kept_slope(s->collecting, s->kept_cloud);
    d->filled.cloud += where_above(splat(0), s->filled.cloud, splat(0),
                                   d_collected + d_droplets + d_liquid * liquid);
    d->rain.sweep = d_collecting * s->filled.rain;
    d->filled.rain += d_collecting * s->rain.sweep;
    if (ice) {
        const vec by_catch = (1 - layer->laws.sticking) * s->ice.sweep * s->filled.ice;
        d->ice.sweep = d_collecting * s->filled.ice * s->catch;
        d->filled.ice += d_collecting * s->ice.sweep * s->catch;
        d->cell.liquid += d_liquid * cloud +
                          d_collecting * (by_catch - layer->step * layer->laws.aggregation);
    }
}

/* Returns the rain that evaporates. */
INLINE vec evaporate(Step *s, const Layer *layer) {
    s->drying = positive(
        drying(layer, &layer->laws.rain, s->rain.surface, s->cell.over_water, s->filled.vapour));
    s->kept_rain = kept(s->drying);
    return s->filled.rain * (1 - s->kept_rain);
}

INLINE void evaporate_adjoint(const Step *s, const Layer *layer, vec d_evaporated, Step *d) {
    const vec d_drying = -d_evaporated * s->filled.rain * kept_slope(s->drying, s->kept_rain);
    d->filled.rain += d_evaporated * (1 - s->kept_rain);
    drying_adjoint(layer, &layer->laws.rain, s->rain.surface, s->cell.over_water, s->filled.vapour,
                   if_positive(s->drying, d_drying), &d->rain.surface, &d->cell.over_water,
                   &d->filled.vapour);
}

INLINE scalar melting_of(const Layer *layer) {
    return CONDUCTIVITY / (FUSION_HEAT * layer->row->base.density);
}

/* Ice sublimes or grows where it is cold, and melts where it is warm. Cold rain freezes at once,
 * since cloud ice is always there to hit it. Returns what froze, less what melted. */
INLINE vec freeze(Step *s, const Layer *layer) {
    const Cell *cell = &s->cell;
    s->subliming =
        drying(layer, &layer->laws.ice, s->ice.surface, cell->over_ice, s->filled.vapour);
    s->damped = 1 / (1 + magnitude(s->subliming));
    s->sublimed = s->filled.ice * cell->cold * s->subliming * s->damped;
    s->dry = s->filled.ice - s->sublimed;
    s->warmth = ramp(cell->temperature - FREEZING, splat(FREEZING_SPREAD));
    s->melting = melting_of(layer) * s->ice.surface * s->warmth;
    s->kept_ice = kept(s->melting);
    return layer->phase_change * cell->cold * s->wet - s->dry * (1 - s->kept_ice);
}

/* Returns the dual of the rain. */
INLINE vec freeze_adjoint(const Step *s, const Layer *layer, vec d_frozen, vec d_sublimed,
                          Step *d) {
    const Cell *cell = &s->cell;
    const vec d_melting =
        melting_of(layer) * d_frozen * s->dry * kept_slope(s->melting, s->kept_ice);
    const vec d_dry = -d_frozen * (1 - s->kept_ice), share = s->subliming * s->damped;
    d_sublimed -= d_dry;
    d->ice.surface += d_melting * s->warmth;
    d->cell.temperature += d_melting * s->ice.surface * (1 - cell->cold);
    d->cell.cold += layer->phase_change * d_frozen * s->wet + d_sublimed * s->filled.ice * share;
    d->filled.ice += d_dry + d_sublimed * cell->cold * share;
    drying_adjoint(layer, &layer->laws.ice, s->ice.surface, cell->over_ice, s->filled.vapour,
                   d_sublimed * s->filled.ice * cell->cold * s->damped * s->damped,
                   &d->ice.surface, &d->cell.over_ice, &d->filled.vapour);
    return layer->phase_change * cell->cold * d_frozen;
}

/* Returns the vapour that becomes cloud. */
INLINE vec condense(Step *s, const Layer *layer) {
    const Cell *cell = &s->cell;
    const vec ratio = cell->over_ice + cell->liquid * (cell->over_water - cell->over_ice);
    s->saturation = (Saturation){ratio, 1 + layer->feedback * ratio};
    return layer->phase_change * (equilibrium_cloud(s->cloudy, s->saturation) - s->cloudy.cloud);
}

/* Returns the dual of the cloud. */
INLINE vec condense_adjoint(const Step *s, const Layer *layer, vec d_condensed, Step *d) {
    const Cell *cell = &s->cell;
    Water d_water = {.cloud = -layer->phase_change * d_condensed};
    Saturation d_saturation = {0};
    equilibrium_cloud_adjoint(s->cloudy, s->saturation, layer->phase_change * d_condensed, &d_water,
                              &d_saturation);
    const vec d_ratio = d_saturation.ratio + layer->feedback * d_saturation.feedback;
    d->cell.over_water += d_ratio * cell->liquid;
    d->cell.over_ice += d_ratio * (1 - cell->liquid);
    d->cell.liquid += d_ratio * (cell->over_water - cell->over_ice);
    d->filled.vapour += d_water.vapour;
    return d_water.cloud;
}

INLINE Phases phases_at(const State *state, ptrdiff_t at, bool ice) {
    return (Phases){load(state->water[0] + at), load(state->water[1] + at),
                    load(state->water[2] + at), ice ? load(state->water[3] + at) : splat(0)};
}

/* Every change of phase in one cell. */
INLINE Step convert(const Layer *layer, const State *state, ptrdiff_t at, bool ice) {
    Step s = {.old = phases_at(state, at, ice)};
    s.cell = cell_of(layer->row, load(state->air.density + at), load(state->air.rho_theta + at),
                     s.old, ice);
    s.filled = without_holes(s.old);
    vec per_depth = splat(1 / layer->thickness); /* what falls passes through terrain at once */
    if (layer->openness)
        per_depth /= larger(load(layer->openness + at), splat(LEAST_OPENNESS));
    s.rain = particles_of(layer, &layer->laws.rain, s.filled.rain, per_depth);
    if (ice)
        s.ice = particles_of(layer, &layer->laws.ice, s.filled.ice, per_depth);
    const vec collected = collect(&s, layer, ice), evaporated = evaporate(&s, layer);
    s.wet = s.filled.rain + collected - evaporated;
    const vec frozen = ice ? freeze(&s, layer) : splat(0);
    s.cloudy = (Water){.vapour = s.filled.vapour, .cloud = s.filled.cloud - collected};
    const vec condensed = condense(&s, layer);
    s.condensed = condensed - evaporated - s.sublimed;
    s.changed = (Phases){s.filled.vapour - s.condensed, s.cloudy.cloud + condensed, s.wet - frozen,
                         s.filled.ice - s.sublimed + frozen};
    s.frozen = s.changed.ice - s.old.ice;
    return s;
}

/* From the duals of `changed`, `condensed` and `frozen` to those of `old` and the cell. */
INLINE void convert_adjoint(const Step *s, const Layer *layer, Step *d, bool ice) {
    const vec d_ice = d->changed.ice + d->frozen, d_all = d->condensed - d->changed.vapour;
    d->filled = (Phases){.vapour = d->changed.vapour, .ice = d_ice};
    const vec d_cloud = d->changed.cloud + condense_adjoint(s, layer, d_all + d->changed.cloud, d);
    vec d_wet = d->changed.rain;
    if (ice)
        d_wet += freeze_adjoint(s, layer, d_ice - d->changed.rain, -d_ice - d_all, d);
    d->filled.cloud += d_cloud;
    d->filled.rain += d_wet;
    evaporate_adjoint(s, layer, -d_wet - d_all, d);
    collect_adjoint(s, layer, d_wet - d_cloud, d, ice);
    d->filled.rain += particles_adjoint(layer, &layer->laws.rain, &s->rain, d->rain);
    if (ice)
        d->filled.ice += particles_adjoint(layer, &layer->laws.ice, &s->ice, d->ice);
    d->old.vapour += d->filled.vapour;
    d->old.cloud += d->filled.cloud;
    d->old.rain += where_above(splat(0), s->old.rain, d->filled.cloud, d->filled.rain);
    d->old.ice += where_above(splat(0), s->old.ice, d->filled.cloud, d->filled.ice) - d->frozen;
}

/* Upwind sedimentation: explicit in short steps, implicit in long ones, and exact when steady.
 * Returns what leaves the cell, as a mixing ratio like that `arriving` from above. */
INLINE vec fall(vec ratio, vec arriving, vec courant) {
    return courant * (ratio + courant * (ratio + arriving)) * kept(courant);
}

INLINE void fall_adjoint(vec ratio, vec arriving, vec courant, vec d_leaving, vec *d_ratio,
                         vec *d_arriving, vec *d_courant) {
    const vec share = kept(courant), d_sum = d_leaving * share;
    *d_ratio += d_sum * courant * (1 + courant);
    *d_arriving += d_sum * courant * courant;
    *d_courant = d_sum * (ratio + 2 * courant * (ratio + arriving) -
                          (1 + 2 * courant) * fall(ratio, arriving, courant));
}

/* A cell's water once it has fallen, and the heat that this and the changes of phase bring. */
typedef struct {
    Phases arriving, leaving, new;
    vec vaporisation, fusion; /* latent heats */
    vec heat, per_capacity;   /* in J/kg, and its inverse for each kelvin */
    vec expansion;            /* the change of ρθ at constant pressure, as a share of itself */
} Outcome;

/* `rain` and `snow` come from above, in kg/m². */
INLINE Outcome outcome_of(const Step *s, const Layer *layer, vec rain, vec snow, bool ice) {
    const vec per_mass = s->cell.per_density * (1 / layer->thickness);
    const vec warmth = s->cell.temperature - FREEZING;
    const Phases old = s->old;
    Outcome o = {.arriving.rain = rain * per_mass,
                 .new = s->changed,
                 .vaporisation = LATENT_HEAT + (CP_VAPOUR - C_LIQUID) * warmth,
                 .fusion = FUSION_HEAT + (C_LIQUID - C_ICE) * warmth,
                 .per_capacity = 1 / (CP_DRY + CP_VAPOUR * old.vapour +
                                      C_LIQUID * (old.cloud + old.rain) + C_ICE * old.ice)};
    o.leaving.rain = fall(s->changed.rain, o.arriving.rain, s->rain.courant);
    o.new.rain += o.arriving.rain - o.leaving.rain;
    if (ice) {
        o.arriving.ice = snow * per_mass;
        o.leaving.ice = fall(s->changed.ice, o.arriving.ice, s->ice.courant);
        o.new.ice += o.arriving.ice - o.leaving.ice;
    }
    o.heat = o.vaporisation * s->condensed + o.fusion * s->frozen +
             layer->rain_heat * o.arriving.rain + layer->ice_heat * o.arriving.ice;
    o.expansion = o.heat * o.per_capacity * s->cell.per_temperature +
                  layer->swelling[0] * s->condensed +
                  layer->swelling[1] * ((old.cloud - o.new.cloud) + (old.rain - o.new.rain)) +
                  layer->swelling[3] * (old.ice - o.new.ice);
    return o;
}

/* `changed` holds the duals of the new water, before and after. Returns the dual of the heat. */
INLINE vec expansion_adjoint(const Step *s, const Outcome *o, const Layer *layer, vec d_rho_theta,
                             Step *d) {
    const vec d_share = d_rho_theta * s->cell.rho_theta;
    const vec d_heat = d_share * o->per_capacity * s->cell.per_temperature;
    d->cell.rho_theta = d_rho_theta * o->expansion;
    d->cell.per_temperature = d_share * o->heat * o->per_capacity;
    d->cell.temperature =
        d_heat * ((CP_VAPOUR - C_LIQUID) * s->condensed + (C_LIQUID - C_ICE) * s->frozen);
    d->condensed = d_heat * o->vaporisation;
    d->frozen = d_heat * o->fusion;
    d->changed = plus(d->changed, layer->swelling, -d_share);
    d->old = plus(plus(d->old, layer->swelling, d_share),
                  (scalar[]){CP_VAPOUR, C_LIQUID, C_LIQUID, C_ICE},
                  -d_heat * o->heat * o->per_capacity);
    return d_heat;
}

/* `fallen` and `fallen_ice`, in kg/m², come from the level above and go to the one below. */
INLINE void water_on_level(const Model *model, const Sweep *sweep, int slab, int k, bool ice) {
    const Layer layer = layer_of(model, k);
    const State state = state_of(sweep->air, sweep->water);
    const ptrdiff_t first = row_start(model, slab, k);
    const int columns = model->setup.columns;
    real *rain = model->fallen + slab * model->pitch,
         *snow = model->fallen_ice + slab * model->pitch;
    if (sweep->record) {
        const size_t bytes = (size_t)(model->pitch - 2 * HALO) * sizeof *rain;
        memcpy(sweep->record->falling + first, rain, bytes);
        memcpy(sweep->record->falling_ice + first, snow, bytes);
    }

    for (int i = 0; i < columns; i += LANES) {
        const ptrdiff_t at = first + i;
        const Step s = convert(&layer, &state, at, ice);
        const vec mass = s.cell.density * layer.thickness;
        const Outcome o = outcome_of(&s, &layer, load(rain + i), load(snow + i), ice);
        add(state.air.rho_theta + at, s.cell.rho_theta * o.expansion);
        store(state.water[0] + at, o.new.vapour);
        store(state.water[1] + at, flushed(o.new.cloud));
        store(state.water[2] + at, flushed(o.new.rain));
        store(rain + i, o.leaving.rain * mass);
        if (ice) {
            store(state.water[3] + at, flushed(o.new.ice));
            store(snow + i, o.leaving.ice * mass);
        }
    }
    wrap_water(model, sweep, slab, k + 1);
}

/* For rain or ice. `d_ratio` is the dual of the new mixing ratio, and becomes that of the one
 * before the fall. `d_falling` is the dual of what left the cell, and becomes that of what came. */
INLINE void settle_adjoint(const Layer *layer, const Cell *cell, vec ratio, vec arriving,
                           vec courant, vec d_arriving, vec *d_ratio, vec *d_courant, Cell *d_cell,
                           real *d_falling) {
    const vec d_left = load(d_falling) * layer->thickness;
    d_arriving += *d_ratio;
    fall_adjoint(ratio, arriving, courant, d_left * cell->density - *d_ratio, d_ratio, &d_arriving,
                 d_courant);
    d_cell->density += d_left * fall(ratio, arriving, courant) -
                       d_arriving * arriving * cell->per_density;
    store(d_falling, d_arriving * cell->per_density * (1 / layer->thickness));
}

INLINE void water_on_level_adjoint(const Model *model, const Record *record, int slab, int k,
                                   bool ice) {
    const Layer layer = layer_of(model, k);
    const State state = record->states[STAGES], dual = model->dual.latest;
    real *d_rain = model->dual.falling + slab * model->pitch;
    real *d_snow = model->dual.falling_ice + slab * model->pitch;

    for (int i = 0; i < model->setup.columns; i += LANES) {
        const ptrdiff_t at = row_start(model, slab, k) + i;
        const Step s = convert(&layer, &state, at, ice);
        const Outcome o =
            outcome_of(&s, &layer, load(record->falling + at), load(record->falling_ice + at), ice);
        const Phases arriving = o.arriving;

        Step d = {.changed = phases_at(&dual, at, ice)};
        const vec d_heat = expansion_adjoint(&s, &o, &layer, load(dual.air.rho_theta + at), &d);
        settle_adjoint(&layer, &s.cell, s.changed.rain, arriving.rain, s.rain.courant,
                       layer.rain_heat * d_heat, &d.changed.rain, &d.rain.courant, &d.cell,
                       d_rain + i);
        if (ice)
            settle_adjoint(&layer, &s.cell, s.changed.ice, arriving.ice, s.ice.courant,
                           layer.ice_heat * d_heat, &d.changed.ice, &d.ice.courant, &d.cell,
                           d_snow + i);
        convert_adjoint(&s, &layer, &d, ice);
        cell_adjoint(layer.row, &s.cell, d.cell, dual.air.density + at, dual.air.rho_theta + at,
                     &d.old, ice);
        store(dual.water[0] + at, d.old.vapour);
        store(dual.water[1] + at, d.old.cloud);
        store(dual.water[2] + at, d.old.rain);
        if (ice)
            store(dual.water[3] + at, d.old.ice);
    }
}

void bulk_water(const Model *model, const Sweep *sweep, int slab) {
    real *rain = model->fallen + slab * model->pitch,
         *snow = model->fallen_ice + slab * model->pitch;
    clear_row(model, rain);
    clear_row(model, snow);
    for (int k = model->setup.levels - 1; k >= 0; k--)
        if (model->setup.schemes.ice)
            water_on_level(model, sweep, slab, k, true);
        else
            water_on_level(model, sweep, slab, k, false);
    for (int i = 0; i < model->setup.columns; i++)
        rain[i] += snow[i];
    wrap_water(model, sweep, slab, 0);
    for (int species = 0; species < species_of(model); species++)
        mirror(model, sweep->water[species], slab);
}

/* From the ground up, starting with the dual of the rain and ice that reached it. */
void bulk_water_adjoint(const Model *model, const Sweep *sweep, int slab) {
    const ptrdiff_t row = slab * model->pitch;
    memcpy(model->dual.falling_ice + row, model->dual.falling + row,
           (size_t)model->pitch * sizeof(real));
    for (int k = 0; k < model->setup.levels; k++)
        if (model->setup.schemes.ice)
            water_on_level_adjoint(model, sweep->record, slab, k, true);
        else
            water_on_level_adjoint(model, sweep->record, slab, k, false);
}
