/* The slow terms of the flux-form equations of Klemp, Skamarock and Dudhia (2007).
 *
 * "Slow" is everything but the linear terms that sound.c integrates, so the two files together
 * give the full equations whatever the resting state is. */
#include "advection.h"

INLINE Faces blend_faces(Faces a, scalar share_a, Faces b, scalar share_b) {
    return (Faces){share_a * a.low + share_b * b.low, share_a * a.high + share_b * b.high};
}

INLINE Faces mean_faces(Faces a, Faces b) {
    return (Faces){0.5 * (a.low + b.low), 0.5 * (a.high + b.high)};
}

/* The flow through a control volume made of half of each of two cells. */
INLINE Flow mean_flow(Flow a, Flow b) {
    return (Flow){mean_faces(a.along, b.along), mean_faces(a.across, b.across),
                  mean_faces(a.upward, b.upward)};
}

/* ρ_dry / ρ_moist on the face between two cells, whose resting densities add up to `resting`. */
INLINE vec dry_share(const Model *model, const Air *air, ptrdiff_t at, ptrdiff_t to,
                     scalar resting) {
    return (resting + load(air->density + at) + load(air->density + to)) /
           (load(model->moist_density + at) + load(model->moist_density + to));
}

/* The pressure force between two cells on one level, less its linear part, times their spacing. */
INLINE vec horizontal_push(const Model *model, const Air *air, const Row *row, ptrdiff_t at,
                           ptrdiff_t to) {
    const vec linear = row->dp_drhot * (load(air->rho_theta + to) - load(air->rho_theta + at));
    const vec full = load(model->pressure + to) - load(model->pressure + at);
    return linear - dry_share(model, air, at, to, 2 * row->base.density) * full;
}

INLINE void heat(const Model *model, const Air *air, Stencil stencil, int slab, bool box,
                 Form form) {
    for (int k = 0; k < model->setup.levels; k++) {
        const ptrdiff_t first = row_start(model, slab, k);
        centre_on(&stencil, model, k, OF_AIR);
        for (ptrdiff_t at = first; at < first + model->setup.columns; at += LANES) {
            const Flow flow = cell_flow(&stencil, &air->momentum, at, box);
            store(model->heating + at, convergence(&stencil, model->theta + at, &flow, box, form));
        }
    }
}

INLINE scalar resting_wind(const Row *row, bool across) {
    return across ? row->base.wind_across : row->base.wind_along;
}

INLINE void force_horizontally(const Model *model, const Air *air, Stencil stencil, int slab,
                               bool box, Form form, bool across) {
    const real *velocity = across ? model->velocity.across : model->velocity.along;
    real *force = across ? model->force.across : model->force.along;
    const scalar per_spacing =
        1 / (across ? model->setup.spacing_across : model->setup.spacing_along);
    const ptrdiff_t step = across ? stencil.across.offsets[REACH + 1] : 1;
    Stencil beyond = stencil;
    if (across)
        beyond.across.offsets[REACH - 1] = -step;

    for (int k = 0; k < model->setup.levels; k++) {
        const Row *rows = &model->rows[k], row = *rows;
        const scalar resting =
            resting_diffusion(rows, resting_wind(rows - 1, across), resting_wind(rows, across),
                              resting_wind(rows + 1, across));
        const ptrdiff_t first = row_start(model, slab, k);
        centre_on(&stencil, model, k, OF_AIR);
        for (ptrdiff_t at = first; at < first + model->setup.columns; at += LANES) {
            const Flow flow = mean_flow(cell_flow(&stencil, &air->momentum, at, box),
                                        cell_flow(&beyond, &air->momentum, at + step, box));
            store(force + at, convergence(&stencil, velocity + at, &flow, box, form) - resting +
                                  per_spacing * horizontal_push(model, air, &row, at, at + step));
        }
    }
}

INLINE void force_upward(const Model *model, const Air *air, Stencil stencil, int slab, bool box,
                         Form form) {
    const ptrdiff_t up = model->pitch;
    for (int k = 0; k < model->setup.levels - 1; k++) {
        const Row row = model->rows[k], above = model->rows[k + 1];
        const scalar resting = row.base.density + above.base.density;
        const scalar share = lower_share(&row);
        const ptrdiff_t first = row_start(model, slab, k);
        centre_on(&stencil, model, k, ON_TOP);
        for (ptrdiff_t at = first; at < first + model->setup.columns; at += LANES) {
            const Flow low = cell_flow(&stencil, &air->momentum, at, box);
            const Flow high = cell_flow(&stencil, &air->momentum, at + up, box);
            const Flow flow = {blend_faces(low.along, share, high.along, 1 - share),
                               blend_faces(low.across, share, high.across, 1 - share),
                               mean_faces(low.upward, high.upward)};
            const vec linear = above.dp_drhot * load(air->rho_theta + at + up) -
                               row.dp_drhot * load(air->rho_theta + at);
            const vec full = (above.pressure - row.pressure) +
                             (load(model->pressure + at + up) - load(model->pressure + at));
            const vec push = linear - dry_share(model, air, at, at + up, resting) * full;
            store(model->force.upward + at,
                  convergence(&stencil, model->velocity.upward + at, &flow, box, form) +
                      (row.per_gap * push - GRAVITY * resting / 2));
        }
    }
}

INLINE void tendencies(const Model *model, const Air *air, int slab, bool box, Form form) {
    const Stencil stencil = stencil_of(model, slab);
    heat(model, air, stencil, slab, box, form);
    force_horizontally(model, air, stencil, slab, box, form, false);
    if (box)
        force_horizontally(model, air, stencil, slab, box, form, true);
    force_upward(model, air, stencil, slab, box, form);
}

INLINE void tendencies_in(Form form, const Model *model, const Air air, int slab) {
    if (is_box(model))
        tendencies(model, &air, slab, true, form);
    else
        tendencies(model, &air, slab, false, form);
}

void slow_tendencies(const Model *model, const Sweep *sweep, int slab) {
    if (form_of(model) == CENTRED)
        tendencies_in(CENTRED, model, *sweep->air, slab);
    else if (form_of(model) == LEANING)
        tendencies_in(LEANING, model, *sweep->air, slab);
    else if (form_of(model) == WIDE)
        tendencies_in(WIDE, model, *sweep->air, slab);
    else
        tendencies_in(DAMPED_WIDE, model, *sweep->air, slab);
}

/* A field that is advected, with the duals of its tendency and of the flow that carries it. */
typedef struct {
    const real *value, *d_tendency;
    real *d_value;
    Vector d_flow;
} Advected;

/* One direction of a slab; all three at once would read more rows than the cache can fetch ahead.
 * The first sets the field's dual, and the others add to it. A momentum's control volume takes
 * `share` of its flow from one cell, and the rest from the cell `beyond` it. */
INLINE void advect_axis_adjoint(const Model *model, const Vector *flux, const Advected field,
                                int variable, int direction, int slab, Form form) {
    const bool staggered = variable != RHO_THETA, on_tops = variable == UPWARD;
    const real *through = component(flux, direction);
    real *d_flow = component(&field.d_flow, direction);
    Stencil stencil = stencil_of(model, slab);
    const ptrdiff_t beyond = axis_of(stencil, variable).offsets[REACH + 1];
    const int slab_beyond = (slab + (variable == ACROSS)) % model->setup.slabs;
    const Axis axis_beyond = axis_of(stencil_of(model, slab_beyond), direction);

    for (int k = 0; k < model->setup.levels - on_tops; k++) {
        const Row *row = &model->rows[k];
        centre_on(&stencil, model, k, on_tops ? ON_TOP : OF_AIR);
        const Axis axis = axis_of(stencil, direction);
        const scalar share = on_tops && direction != UPWARD ? lower_share(row) : 0.5;
        const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
        for (ptrdiff_t at = first; at < end; at += LANES) {
            vec mass[6], other[6];
            six_faces(&axis, through + at, mass);
            if (staggered) {
                six_faces(&axis_beyond, through + at + beyond, other);
                for (int face = 0; face < 6; face++)
                    mass[face] = share * mass[face] + (1 - share) * other[face];
            }
            const real *d_tendency = field.d_tendency + at;
            const Influence influence = influence_of(&axis, mass, form);
            const vec d_value = value_dual(&axis, &influence, d_tendency, form);
            store(d_flow + at, mass_dual(&axis, field.value + at, mass[REACH], d_tendency, form));
            store(field.d_value + at,
                  direction == ALONG ? d_value : load(field.d_value + at) + d_value);
        }
    }
}

INLINE void advect_adjoint(const Model *model, const Vector *flux, const Advected field,
                           int variable, int slab, Form form) {
    advect_axis_adjoint(model, flux, field, variable, ALONG, slab, form);
    advect_axis_adjoint(model, flux, field, variable, UPWARD, slab, form);
    if (is_box(model))
        advect_axis_adjoint(model, flux, field, variable, ACROSS, slab, form);
}

/* The lowest level's centre is the high face of a control volume for w that lies on the ground. */
INLINE void lowest_flow_adjoint(const Model *model, const Vector *flux, const Advected w,
                                int slab, Form form) {
    Axis upward = stencil_of(model, slab).upward;
    upward.weights = model->volumes[ON_TOP][0].upward;
    const ptrdiff_t first = row_start(model, slab, -1);
    for (ptrdiff_t at = first; at < first + model->setup.columns; at += LANES) {
        const vec mass = load(flux->upward + at + model->pitch);
        store(w.d_flow.upward + at,
              mass_dual(&upward, w.value + at, mass, w.d_tendency + at, form));
    }
}

INLINE void advection_adjoint(const Model *model, const Sweep *sweep, int slab, Form form) {
    const Dual *d = &model->dual;
    const Vector flux = sweep->air->momentum, velocity = model->velocity;
    const Advected theta = {model->theta, d->heating, d->theta, d->latest.air.momentum};
    const Advected u = {velocity.along, d->force.along, d->velocity.along, d->carrying_along};
    const Advected v = {velocity.across, d->force.across, d->velocity.across, d->carrying_across};
    const Advected w = {velocity.upward, d->force.upward, d->velocity.upward, d->carrying_upward};

    advect_adjoint(model, &flux, theta, RHO_THETA, slab, form);
    advect_adjoint(model, &flux, u, ALONG, slab, form);
    if (is_box(model))
        advect_adjoint(model, &flux, v, ACROSS, slab, form);
    advect_adjoint(model, &flux, w, UPWARD, slab, form);
    lowest_flow_adjoint(model, &flux, w, slab, form);
    real *const read_along[] = {u.d_value, u.d_flow.along, u.d_flow.upward, u.d_flow.across};
    for (int field = 0; field < (is_box(model) ? 4 : 3); field++)
        wrap_slab(model, read_along[field], slab);
}

/* Of advection. The pressure force is undone with the diagnosis, whose duals it would only pass. */
void slow_tendencies_adjoint(const Model *model, const Sweep *sweep, int slab) {
    if (form_of(model) == CENTRED)
        advection_adjoint(model, sweep, slab, CENTRED);
    else if (form_of(model) == LEANING)
        advection_adjoint(model, sweep, slab, LEANING);
    else if (form_of(model) == WIDE)
        advection_adjoint(model, sweep, slab, WIDE);
    else
        advection_adjoint(model, sweep, slab, DAMPED_WIDE);
}
