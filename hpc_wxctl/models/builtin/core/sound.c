/* Sound and gravity waves: forward–backward horizontally and implicit vertically, after Klemp,
 * Skamarock and Dudhia (2007).
 *
 *   ∂U/∂t = −C ∂Θ/∂x + force          ∂ρ/∂t = −∇·V
 *   ∂W/∂t = −∂(CΘ)/∂z − gρ + force    ∂Θ/∂t = −∇·(θ̄ V) + heating
 *
 * C and θ̄ are those of the resting state. Every column therefore has the same tridiagonal
 * system, which is factorised once and solved for LANES columns at a time.
 *
 * Where terrain or a rigid side blocks a face, U changes only by that face's open share: the thin
 * walls of Steppeler et al. (2002). */
#include "model.h"

#define OFF_CENTRING 0.2
#define NEW_SHARE ((1 + OFF_CENTRING) / 2)
#define OLD_SHARE ((1 - OFF_CENTRING) / 2)

void factorise(const Model *model, const Stage *stage) {
    const scalar implicit = NEW_SHARE * stage->step, squared = implicit * implicit;
    scalar upper_below = 0;
    for (int k = 0; k < model->setup.levels - 1; k++) {
        const Row *row = &model->rows[k];
        const scalar low = squared * row->per_thickness, high = squared * row[1].per_thickness;
        const scalar spring_low = row->dp_drhot * row->per_gap;
        const scalar spring_high = row[1].dp_drhot * row->per_gap;
        const scalar lower = -low * (spring_low * row[-1].theta_top - GRAVITY / 2);
        const scalar upper = -high * (spring_high * row[1].theta_top + GRAVITY / 2);
        const scalar diagonal = 1 + stage->step * row->base.sponge +
                                low * (spring_low * row->theta_top - GRAVITY / 2) +
                                high * (spring_high * row->theta_top + GRAVITY / 2);
        const scalar per_pivot = 1 / (diagonal - lower * upper_below);
        upper_below = upper * per_pivot;
        stage->factors[k] = (Factors){lower, per_pivot, upper_below};
    }
}

/* A stage's first sound step starts again from the beginning of the time step. */
INLINE const Air *source_of(const Model *model, bool first) {
    return first ? &model->start : &model->latest;
}

INLINE void push_horizontally(const Model *model, const Stage *stage, int slab, bool first,
                              bool across) {
    const Vector *source = &source_of(model, first)->momentum;
    const real *old = across ? source->across : source->along;
    const real *force = across ? model->force.across : model->force.along;
    const real *openness = across ? model->openness.across : model->openness.along;
    const real *rho_theta = first ? model->start.rho_theta : model->damped;
    real *new = across ? model->latest.momentum.across : model->latest.momentum.along;
    real *mean = across ? model->mean_flux.across : model->mean_flux.along;
    const scalar spacing = across ? model->setup.spacing_across : model->setup.spacing_along;
    const scalar step = stage->step, per_spacing = 1 / spacing, weight = 1.0 / stage->steps;
    const ptrdiff_t next = across ? slab_offset(model, slab, 1) : 1;
    const int columns = model->setup.columns;

    for (int k = 0; k < model->setup.levels; k++) {
        const scalar spring = model->rows[k].dp_drhot * per_spacing;
        const ptrdiff_t begin = row_start(model, slab, k);
        for (ptrdiff_t at = begin; at < begin + columns; at += LANES) {
            const vec slope = load(rho_theta + at + next) - load(rho_theta + at);
            const vec time = openness ? step * load(openness + at) : splat(step);
            const vec momentum = load(old + at) + time * (load(force + at) - spring * slope);
            store(new + at, momentum);
            store(mean + at, first ? weight * momentum : load(mean + at) + weight * momentum);
        }
        if (!across)
            wrap(new + begin, columns);
    }
}

/* The change of a cell's dual towards the next cell, which is the transpose of an outflow. */
INLINE vec drop(const real *dual, ptrdiff_t next) { return load(dual) - load(dual + next); }

/* The pressure gradient's share is left to the sound step before, which reads it off the momenta.
 * The dual of the mean flux is completed in the last step, which is the first to be undone. */
INLINE void push_horizontally_adjoint(const Model *model, const Stage *stage, int slab, bool last,
                                      bool across) {
    const Dual *dual = &model->dual;
    real *d_momentum = across ? dual->latest.air.momentum.across : dual->latest.air.momentum.along;
    real *d_push = across ? dual->push.across : dual->push.along;
    const real *openness = across ? model->openness.across : model->openness.along;
    real *d_force = across ? dual->force.across : dual->force.along;
    real *d_mean = across ? dual->mean_flux.across : dual->mean_flux.along;
    const real *d_outflow = dual->outflow, *d_spent = dual->mean_flux.upward;
    const scalar spacing = across ? model->setup.spacing_across : model->setup.spacing_along;
    const scalar per_spacing = 1 / spacing, reach = stage->step / spacing;
    const scalar weight = 1.0 / stage->steps;
    const ptrdiff_t next = across ? slab_offset(model, slab, 1) : 1;
    const int columns = model->setup.columns;

    for (int k = 0; k < model->setup.levels; k++) {
        const scalar step = stage->step * model->rows[k].per_thickness;
        const ptrdiff_t begin = row_start(model, slab, k);
        for (ptrdiff_t at = begin; at < begin + columns; at += LANES) {
            vec d_added = load(d_mean + at);
            if (last) {
                d_added = weight * (d_added + per_spacing * drop(d_spent + at, next));
                store(d_mean + at, d_added);
            }
            vec d_new = load(d_momentum + at) + d_added + reach * drop(d_outflow + at, next);
            store(d_momentum + at, d_new);
            if (openness)
                store(d_push + at, d_new *= load(openness + at));
            store(d_force + at, last ? step * d_new : load(d_force + at) + step * d_new);
        }
        if (!across)
            wrap((openness ? d_push : d_momentum) + begin, columns);
    }
}

INLINE Vector push_dual(const Model *model) {
    return model->setup.openness ? model->dual.push : model->dual.latest.air.momentum;
}

/* Going up: the explicit part of ρ and Θ, and the forward elimination for W. Θ waits in `damped`,
 * since its old value is needed once more. */
INLINE void eliminate(const Model *model, const Stage *stage, int slab, bool first, bool box) {
    const Air old = *source_of(model, first), new = model->latest;
    const scalar step = stage->step, explicit = OLD_SHARE * step, implicit = NEW_SHARE * step;
    const scalar along = step / model->setup.spacing_along;
    const scalar across = step / model->setup.spacing_across;
    const ptrdiff_t up = model->pitch, previous = slab_offset(model, slab, -1);
    const int columns = model->setup.columns;
    real *carry = model->carry + slab * model->pitch; /* the push from the level below */

    for (int k = 0; k < model->setup.levels; k++) {
        const Row row = model->rows[k], below = model->rows[k - 1];
        const Factors factors = stage->factors[k ? k - 1 : 0];
        const scalar vertical = explicit * row.per_thickness;
        const ptrdiff_t begin = row_start(model, slab, k);
        for (int i = 0; i < columns; i += LANES) {
            const ptrdiff_t at = begin + i;
            const vec outflow = sideways_outflow(&new.momentum, at, previous, along, across, box);
            const vec top = load(old.momentum.upward + at);
            const vec bottom = load(old.momentum.upward + at - up);
            const vec old_density = load(old.density + at), old_theta = load(old.rho_theta + at);
            const vec density = old_density - outflow - vertical * (top - bottom);
            const vec theta = old_theta + step * load(model->heating + at) -
                              row.base.theta * outflow -
                              vertical * (row.theta_top * top - below.theta_top * bottom);
            store(new.density + at, density);
            store(model->damped + at, theta);

            const vec pressure = row.dp_drhot * (explicit * old_theta + implicit * theta);
            const vec burden = GRAVITY / 2 * (explicit * old_density + implicit * density);
            if (k) {
                const ptrdiff_t face = at - up;
                const vec known = bottom + step * load(model->force.upward + face) +
                                  load(carry + i) - (below.per_gap * pressure + burden);
                const vec beneath = load(new.momentum.upward + face - up);
                store(new.momentum.upward + face,
                      (known - factors.lower * beneath) * factors.per_pivot);
            }
            store(carry + i, row.per_gap * pressure - burden);
        }
    }
}

/* Going down. On entry the dual of W holds that of the eliminated system, and `outflow` what the
 * damping owes to the old Θ. */
INLINE void eliminate_adjoint(const Model *model, const Stage *stage, int slab, bool last) {
    const Air d = model->dual.latest.air;
    real *d_heating = model->dual.heating, *d_force = model->dual.force.upward;
    real *d_outflow = model->dual.outflow, *carry = model->carry + slab * model->pitch;
    const scalar step = stage->step, explicit = OLD_SHARE * step, implicit = NEW_SHARE * step;
    const ptrdiff_t up = model->pitch;
    const int columns = model->setup.columns, lid = model->setup.levels - 1;

    for (int k = lid; k >= 0; k--) {
        const Row row = model->rows[k], below = model->rows[k - 1];
        const scalar lower = k < lid ? stage->factors[k].lower : 0;
        const scalar per_pivot = k ? stage->factors[k - 1].per_pivot : 0;
        const scalar vertical = explicit * row.per_thickness;
        const scalar heating = step * row.per_thickness, force = step * row.per_gap;
        const ptrdiff_t begin = row_start(model, slab, k);
        for (int i = 0; i < columns; i += LANES) {
            const ptrdiff_t at = begin + i;
            const vec d_top = load(d.momentum.upward + at); /* of each face's `known` */
            const vec d_bottom = (load(d.momentum.upward + at - up) - lower * d_top) * per_pivot;
            const vec d_pressure = row.dp_drhot * (row.per_gap * d_top - below.per_gap * d_bottom);
            const vec d_burden = -GRAVITY / 2 * (d_top + d_bottom);
            const vec d_theta = load(d.rho_theta + at) + implicit * d_pressure;
            const vec d_density = load(d.density + at) + implicit * d_burden;
            const vec d_old_theta = d_theta + explicit * d_pressure;

            store(d.rho_theta + at, last ? d_old_theta : d_old_theta + load(d_outflow + at));
            store(d.density + at, d_density + explicit * d_burden);
            store(d_outflow + at, -d_density - row.base.theta * d_theta);
            store(d_heating + at,
                  last ? heating * d_theta : load(d_heating + at) + heating * d_theta);
            store(d_force + at, last ? force * d_top : load(d_force + at) + force * d_top);
            store(d.momentum.upward + at - up, d_bottom);
            store(d.momentum.upward + at,
                  d_top + load(carry + i) - vertical * (d_density + row.theta_top * d_theta));
            store(carry + i, vertical * (d_density + below.theta_top * d_theta));
        }
    }
    wrap_slab(model, d_outflow, slab);
    clear_row(model, d.momentum.upward + row_start(model, slab, lid));
}

/* Going down: back substitution for W, and its share of ρ and Θ. */
INLINE void substitute(const Model *model, const Stage *stage, int slab, bool first) {
    const Air old = *source_of(model, first), new = model->latest;
    const scalar damping = model->setup.divergence_damping;
    const ptrdiff_t up = model->pitch;
    const int columns = model->setup.columns;

    for (int k = model->setup.levels - 1; k >= 0; k--) {
        const scalar theta_top = model->rows[k].theta_top;
        const scalar theta_bottom = model->rows[k - 1].theta_top;
        const scalar vertical = NEW_SHARE * stage->step * model->rows[k].per_thickness;
        const scalar upper = k ? stage->factors[k - 1].upper : 0;
        const ptrdiff_t begin = row_start(model, slab, k);
        for (ptrdiff_t at = begin; at < begin + columns; at += LANES) {
            const vec top = load(new.momentum.upward + at);
            const vec bottom = load(new.momentum.upward + at - up) - upper * top;
            const vec theta =
                load(model->damped + at) - vertical * (theta_top * top - theta_bottom * bottom);
            store(new.momentum.upward + at - up, bottom);
            store(new.density + at, load(new.density + at) - vertical * (top - bottom));
            store(model->damped + at, theta + damping * (theta - load(old.rho_theta + at)));
            store(new.rho_theta + at, theta);
        }
    }
    wrap_slab(model, model->damped, slab);
}

/* Going up. The dual of `damped` follows from those of the momenta that it pushed a step later. */
INLINE void substitute_adjoint(const Model *model, const Stage *stage, int slab, bool last,
                               bool box) {
    const Air d = model->dual.latest.air;
    const Vector d_push = push_dual(model);
    real *d_old_theta = model->dual.outflow, *carry = model->carry + slab * model->pitch;
    const scalar damping = model->setup.divergence_damping;
    const ptrdiff_t up = model->pitch, previous = slab_offset(model, slab, -1);
    const int columns = model->setup.columns;

    for (int k = 0; k < model->setup.levels; k++) {
        const Row *row = &model->rows[k];
        const scalar theta_top = row->theta_top, theta_bottom = row[-1].theta_top;
        const scalar along = stage->step * row->dp_drhot / model->setup.spacing_along;
        const scalar across = stage->step * row->dp_drhot / model->setup.spacing_across;
        const scalar vertical = NEW_SHARE * stage->step * row->per_thickness;
        const scalar upper = k ? stage->factors[k - 1].upper : 0;
        const ptrdiff_t begin = row_start(model, slab, k);
        for (int i = 0; i < columns; i += LANES) {
            const ptrdiff_t at = begin + i;
            const vec d_density = load(d.density + at);
            vec d_theta = load(d.rho_theta + at), d_bottom = splat(0);
            if (!last) {
                const vec d_damped = sideways_outflow(&d_push, at, previous, along, across, box);
                d_theta += (1 + damping) * d_damped;
                store(d.rho_theta + at, d_theta);
                store(d_old_theta + at, -damping * d_damped);
            }
            if (k) {
                d_bottom = load(carry + i) + vertical * (d_density + theta_bottom * d_theta);
                store(d.momentum.upward + at - up, d_bottom);
            }
            store(carry + i, load(d.momentum.upward + at) - upper * d_bottom -
                                 vertical * (d_density + theta_top * d_theta));
        }
    }
}

/* The stage's mean vertical flux follows from continuity, which is cheaper than adding it up. */
static void find_mean_upward_flux(const Model *model, const Stage *stage, int slab) {
    const Vector mean = model->mean_flux;
    const scalar along = 1 / model->setup.spacing_along, across = 1 / model->setup.spacing_across;
    const scalar per_length = 1 / stage->length;
    const ptrdiff_t up = model->pitch, previous = slab_offset(model, slab, -1);
    const bool box = is_box(model);

    for (int k = 0; k < model->setup.levels - 1; k++) {
        const scalar thickness = model->rows[k].base.thickness;
        const ptrdiff_t begin = row_start(model, slab, k);
        for (ptrdiff_t at = begin; at < begin + model->setup.columns; at += LANES) {
            const vec gain = load(model->latest.density + at) - load(model->start.density + at);
            const vec spent =
                per_length * gain + sideways_outflow(&mean, at, previous, along, across, box);
            store(mean.upward + at, load(mean.upward + at - up) - thickness * spent);
        }
    }
}

/* Leaves the dual of `spent` in place of the flux's. */
void mean_upward_flux_adjoint(const Model *model, const Sweep *sweep, int slab) {
    const Dual dual = model->dual;
    const scalar per_length = 1 / sweep->stage->length;
    const int columns = model->setup.columns, lid = model->setup.levels - 1;
    real *d_flux = model->carry + slab * model->pitch, *d_spent = dual.mean_flux.upward;
    clear_row(model, d_flux);
    clear_row(model, d_spent + row_start(model, slab, lid));

    for (int k = lid - 1; k >= 0; k--) {
        const scalar thickness = model->rows[k].base.thickness;
        const ptrdiff_t begin = row_start(model, slab, k);
        for (int i = 0; i < columns; i += LANES) {
            const ptrdiff_t at = begin + i;
            const vec d_sum = load(d_flux + i) + load(d_spent + at);
            store(d_flux + i, d_sum);
            store(d_spent + at, -thickness * d_sum);
            add(dual.latest.air.density + at, -per_length * thickness * d_sum);
            add(dual.start.air.density + at, per_length * thickness * d_sum);
        }
    }
    wrap_slab(model, d_spent, slab);
}

/* The halos that only the slow terms read. */
static void wrap_air(const Model *model, int slab) {
    const Air *air = &model->latest;
    real *const fields[] = {air->density, air->rho_theta, air->momentum.upward,
                              model->mean_flux.along, air->momentum.across};
    const int count = is_box(model) ? 5 : 4;
    for (int field = 0; field < count; field++)
        wrap_slab(model, fields[field], slab);
}

void sound_across(const Model *model, const Sweep *sweep, int slab) {
    if (!is_box(model))
        return;
    if (sweep->first)
        push_horizontally(model, sweep->stage, slab, true, true);
    else
        push_horizontally(model, sweep->stage, slab, false, true);
}

void sound_across_adjoint(const Model *model, const Sweep *sweep, int slab) {
    if (!is_box(model))
        return;
    if (sweep->last)
        push_horizontally_adjoint(model, sweep->stage, slab, true, true);
    else
        push_horizontally_adjoint(model, sweep->stage, slab, false, true);
}

INLINE void step_slab(const Model *model, const Stage *stage, int slab, bool first) {
    push_horizontally(model, stage, slab, first, false);
    if (is_box(model))
        eliminate(model, stage, slab, first, true);
    else
        eliminate(model, stage, slab, first, false);
}

void sound_within(const Model *model, const Sweep *sweep, int slab) {
    if (sweep->first)
        step_slab(model, sweep->stage, slab, true);
    else
        step_slab(model, sweep->stage, slab, false);
    substitute(model, sweep->stage, slab, sweep->first);
    if (sweep->last) {
        wrap_air(model, slab);
        find_mean_upward_flux(model, sweep->stage, slab);
    }
}

INLINE void step_slab_adjoint(const Model *model, const Stage *stage, int slab, bool last) {
    if (is_box(model))
        substitute_adjoint(model, stage, slab, last, true);
    else
        substitute_adjoint(model, stage, slab, last, false);
    eliminate_adjoint(model, stage, slab, last);
    push_horizontally_adjoint(model, stage, slab, last, false);
}

void sound_within_adjoint(const Model *model, const Sweep *sweep, int slab) {
    if (sweep->last)
        step_slab_adjoint(model, sweep->stage, slab, true);
    else
        step_slab_adjoint(model, sweep->stage, slab, false);
}

/* The first sound step read the start of the time step. The tendencies' duals are now whole. */
void sound_start_adjoint(const Model *model, const Sweep *sweep, int slab) {
    const Dual *dual = &model->dual;
    const Air d = dual->latest.air, d_start = dual->start.air;
    const Vector d_push = push_dual(model);
    const ptrdiff_t previous = slab_offset(model, slab, -1);
    const bool box = is_box(model);

    for (int k = 0; k < model->setup.levels; k++) {
        const scalar spring = sweep->stage->step * model->rows[k].dp_drhot;
        const scalar along = spring / model->setup.spacing_along;
        const scalar across = spring / model->setup.spacing_across;
        const ptrdiff_t begin = row_start(model, slab, k), end = begin + model->setup.columns;
        for (ptrdiff_t at = begin; at < end; at += LANES) {
            const vec d_pushing = sideways_outflow(&d_push, at, previous, along, across, box);
            add(d_start.density + at, load(d.density + at));
            add(d_start.rho_theta + at, load(d.rho_theta + at) + d_pushing);
            add(d_start.momentum.along + at, load(d.momentum.along + at));
            add(d_start.momentum.upward + at, load(d.momentum.upward + at));
            if (box)
                add(d_start.momentum.across + at, load(d.momentum.across + at));
        }
    }
    real *const centred[] = {dual->heating, dual->force.along, dual->force.across};
    for (int field = 0; field < (box ? 3 : 2); field++) {
        wrap_slab(model, centred[field], slab);
        mirror(model, centred[field], slab);
    }
    wrap_slab(model, dual->force.upward, slab);
    reflect(model, dual->force.upward, slab);
}
