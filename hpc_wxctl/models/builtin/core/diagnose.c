/* What follows from the prognostic variables: the equation of state, and velocities. */
#include "model.h"

static Level mirrored(const Model *model, const Level *levels, int k) {
    const int top = model->setup.levels - 1;
    return levels[k < 0 ? -1 - k : k > top ? 2 * top + 1 - k : k];
}

/* The resting θ on a level's top face. The narrow stencils take it to their own order. */
static scalar theta_on_top(const Model *model, const Level *levels, int k) {
    const scalar near = mirrored(model, levels, k).theta + mirrored(model, levels, k + 1).theta;
    if (model->setup.schemes.advection == UPWIND5 || is_near_wall(model, k))
        return near / 2;
    return (7 * near - (levels[k - 1].theta + levels[k + 2].theta)) / 12;
}

void describe_rows(const Model *model, const Level *levels) {
    for (int k = -2; k <= model->setup.levels + 1; k++) {
        const Level base = mirrored(model, levels, k), above = mirrored(model, levels, k + 1);
        const scalar rho_theta = base.density * base.theta;
        const scalar ratio = pow(R_DRY * rho_theta * base.moist_factor / REFERENCE_PRESSURE, GAMMA);
        const scalar per_gap = 2 / (base.thickness + above.thickness);
        model->rows[k] = (Row){
            .base = base,
            .per_thickness = 1 / base.thickness,
            .per_gap = per_gap,
            .rho_theta = rho_theta,
            .per_rho_theta = 1 / rho_theta,
            .pressure = REFERENCE_PRESSURE * ratio,
            .exner = pow(ratio, R_DRY / CP_DRY),
            .dp_drhot = GAMMA * REFERENCE_PRESSURE * ratio / rho_theta,
            .theta_top = theta_on_top(model, levels, k),
            .mixing_top = model->setup.diffusivity * (base.density + above.density) / 2 * per_gap,
            .fall_factor = sqrt(levels[0].density / base.density),
        };
    }
}

INLINE vec swelling_at(const Row *row, real *const *water, ptrdiff_t at, int species) {
    return swelling_of(&row->base, load(water[0] + at), load(water[1] + at) + load(water[2] + at),
                       species == SPECIES ? load(water[3] + at) : splat(0));
}

INLINE void diagnose_slab(const Model *model, const Sweep *sweep, int slab, bool mixture) {
    const Air air = *sweep->air;
    const Vector velocity = model->velocity;
    const int columns = model->setup.columns;
    const bool box = is_box(model), ice = mixture && model->setup.schemes.ice;
    const ptrdiff_t next = slab_offset(model, slab, 1), up = model->pitch;
    real *const *water = sweep->water;

    for (int k = 0; k < model->setup.levels; k++) {
        const Row row = model->rows[k];
        const scalar density_above = model->rows[k + 1].base.density;
        const ptrdiff_t first = row_start(model, slab, k);
        for (ptrdiff_t at = first; at < first + columns; at += LANES) {
            const vec excess = load(air.density + at), rho_theta = load(air.rho_theta + at);
            const vec density = row.base.density + excess;
            vec water_ratio = load(water[0] + at) + load(water[1] + at) + load(water[2] + at);
            if (ice)
                water_ratio += load(water[3] + at);
            const vec compression =
                mixture ? compression_of(&row, rho_theta,
                                         swelling_at(&row, water, at, WARM_SPECIES + ice))
                        : rho_theta * row.per_rho_theta;
            store(model->theta + at, (rho_theta - row.base.theta * excess) / density);
            store(model->pressure + at, row.pressure * binomial(compression, GAMMA));
            store(model->moist_density + at, density + density * water_ratio);

            const vec beside = density + row.base.density + load(air.density + at + 1);
            const vec above = density + density_above + load(air.density + at + up);
            const vec per_both = 2 / (beside * above);
            store(velocity.along + at, load(air.momentum.along + at) * above * per_both);
            store(velocity.upward + at, load(air.momentum.upward + at) * beside * per_both);
            if (box) {
                const vec behind = density + row.base.density + load(air.density + at + next);
                store(velocity.across + at, 2 * load(air.momentum.across + at) / behind);
            }
        }
        wrap(model->theta + first, columns);
        wrap(model->pressure + first, columns);
        wrap(model->moist_density + first, columns);
        wrap(velocity.along + first, columns);
        wrap(velocity.upward + first, columns);
        if (box)
            wrap(velocity.across + first, columns);
    }
    mirror(model, model->theta, slab);
    mirror(model, velocity.along, slab);
    if (box)
        mirror(model, velocity.across, slab);
    reflect(model, velocity.upward, slab);
}

void diagnose(const Model *model, const Sweep *sweep, int slab) {
    if (model->setup.schemes.laws)
        diagnose_slab(model, sweep, slab, true);
    else
        diagnose_slab(model, sweep, slab, false);
}

/* What the velocity and the pressure force on a face owe to the duals of its cells. Both get the
 * densities'. Those of ρθ (over ∂p/∂(ρθ)) and pressure are the low cell's, and the high one's have
 * the other sign. */
typedef struct {
    vec momentum, density, moist_density, rho_theta, pressure;
} FaceDuals;

/* One direction of a row of faces. */
typedef struct {
    const real *velocity, *d_velocity, *d_force;
    scalar resting_density, resting_pressure; /* the two cells' sum, and their difference */
    scalar push;                              /* from the force's dual to that of the push */
} FaceRow;

INLINE FaceDuals face_adjoint(const Model *model, const real *density, const FaceRow *faces,
                              ptrdiff_t at, ptrdiff_t to) {
    const vec dry = faces->resting_density + load(density + at) + load(density + to);
    const vec moist = load(model->moist_density + at) + load(model->moist_density + to);
    const vec per_both = 1 / (dry * moist), per_dry = per_both * moist, per_moist = per_both * dry;
    const vec share = dry * per_moist;
    const vec full =
        faces->resting_pressure + (load(model->pressure + to) - load(model->pressure + at));
    const vec d_push = faces->push * load(faces->d_force + at);
    const vec d_dry = -d_push * full * per_moist;
    const vec d_momentum = load(faces->d_velocity + at) * per_dry;
    return (FaceDuals){.momentum = 2 * d_momentum,
                       .density = d_dry - d_momentum * load(faces->velocity + at),
                       .moist_density = -d_dry * share,
                       .rho_theta = -d_push,
                       .pressure = d_push * share};
}

/* Adds a cell's two faces in one direction to its sums, and returns the high one's momentum. */
INLINE vec gather_faces(FaceDuals *sum, FaceDuals low, FaceDuals high) {
    sum->density += high.density + low.density;
    sum->moist_density += high.moist_density + low.moist_density;
    sum->rho_theta += high.rho_theta - low.rho_theta;
    sum->pressure += high.pressure - low.pressure;
    return high.momentum;
}

INLINE FaceRow top_faces(const Model *model, const Row *row) {
    return (FaceRow){model->velocity.upward,
                     model->dual.velocity.upward,
                     model->dual.force.upward,
                     row->base.density + row[1].base.density,
                     row[1].pressure - row->pressure,
                     1};
}

INLINE void diagnose_row_adjoint(const Model *model, const Sweep *sweep, int slab, int k, bool box,
                                 bool mixture) {
    const Air air = *sweep->air;
    const Dual *dual = &model->dual;
    const State d = dual->latest;
    const Row row = model->rows[k];
    const int species = mixture ? species_of(model) : WARM_SPECIES;
    const scalar resting = 2 * row.base.density, thickness = row.base.thickness;
    const FaceRow along = {model->velocity.along, dual->velocity.along, dual->force.along,
                           resting, 0, thickness / model->setup.spacing_along};
    const FaceRow across = {model->velocity.across, dual->velocity.across, dual->force.across,
                            resting, 0, thickness / model->setup.spacing_across};
    const FaceRow top = top_faces(model, &model->rows[k]);
    const FaceRow bottom = top_faces(model, &model->rows[k - 1]);
    const ptrdiff_t next = slab_offset(model, slab, 1), previous = slab_offset(model, slab, -1);
    const ptrdiff_t up = model->pitch, first = row_start(model, slab, k);

    for (ptrdiff_t at = first; at < first + model->setup.columns; at += LANES) {
        FaceDuals sum = {0};
        add(d.air.momentum.along + at,
            gather_faces(&sum, face_adjoint(model, air.density, &along, at - 1, at),
                         face_adjoint(model, air.density, &along, at, at + 1)));
        add(d.air.momentum.upward + at,
            gather_faces(&sum, face_adjoint(model, air.density, &bottom, at - up, at),
                         face_adjoint(model, air.density, &top, at, at + up)));
        if (box)
            add(d.air.momentum.across + at,
                gather_faces(&sum, face_adjoint(model, air.density, &across, at + previous, at),
                             face_adjoint(model, air.density, &across, at, at + next)));

        const vec density = row.base.density + load(air.density + at), per_density = 1 / density;
        const vec d_theta = load(dual->theta + at);
        const vec rho_theta = load(air.rho_theta + at);
        const vec swelling = mixture ? swelling_at(&row, sweep->water, at, species) : splat(0);
        const vec compression =
            mixture ? compression_of(&row, rho_theta, swelling) : rho_theta * row.per_rho_theta;
        const vec d_compression = row.pressure * sum.pressure * binomial_slope(compression, GAMMA);
        const vec d_swelling = d_compression * (1 + rho_theta * row.per_rho_theta);
        const vec by_density = sum.moist_density * load(model->moist_density + at) -
                               d_theta * (row.base.theta + load(model->theta + at));
        store(d.air.rho_theta + at, row.dp_drhot * sum.rho_theta + d_theta * per_density +
                                        row.per_rho_theta * d_compression * (1 + swelling));
        store(d.air.density + at, sum.density + by_density * per_density);
        for (int s = 0; s < SPECIES && s < species; s++)
            add(d.water[s] + at, sum.moist_density * density +
                                     (mixture ? row.base.swelling[s] * d_swelling : splat(0)));
    }
}

/* One component of a row's momentum was averaged into the flows that carry u, v and w. */
INLINE void averaging_adjoint(const Model *model, real *d_momentum, const real *of_u,
                              const real *of_v, const real *of_w, int slab, int k, bool upward) {
    const scalar here = upward ? 0.5 : lower_share(&model->rows[k]);
    const scalar below = upward ? 0.5 : 1 - lower_share(&model->rows[k - 1]);
    const ptrdiff_t previous = slab_offset(model, slab, -1), up = model->pitch;
    const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
    const bool box = is_box(model);
    for (ptrdiff_t at = first; at < end; at += LANES) {
        vec sideways = load(of_u + at) + load(of_u + at - 1);
        if (box)
            sideways += load(of_v + at) + load(of_v + at + previous);
        add(d_momentum + at,
            0.5 * sideways + here * load(of_w + at) + below * load(of_w + at - up));
    }
}

INLINE void diagnose_slab_adjoint(const Model *model, const Sweep *sweep, int slab, bool mixture) {
    const Dual *dual = &model->dual;
    const Vector d = dual->latest.air.momentum;
    const Vector u = dual->carrying_along, v = dual->carrying_across, w = dual->carrying_upward;
    for (int k = 0; k < model->setup.levels; k++) {
        averaging_adjoint(model, d.along, u.along, v.along, w.along, slab, k, false);
        averaging_adjoint(model, d.upward, u.upward, v.upward, w.upward, slab, k, true);
        if (is_box(model)) {
            averaging_adjoint(model, d.across, u.across, v.across, w.across, slab, k, false);
            diagnose_row_adjoint(model, sweep, slab, k, true, mixture);
        } else {
            diagnose_row_adjoint(model, sweep, slab, k, false, mixture);
        }
    }
    clear_row(model, d.upward + row_start(model, slab, model->setup.levels - 1));
}

/* Completes the duals of the state that the stage started from. */
void diagnose_adjoint(const Model *model, const Sweep *sweep, int slab) {
    if (model->setup.schemes.laws)
        diagnose_slab_adjoint(model, sweep, slab, true);
    else
        diagnose_slab_adjoint(model, sweep, slab, false);
}
