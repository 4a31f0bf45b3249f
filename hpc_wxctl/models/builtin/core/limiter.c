/* Water carried by third-order upwind advection, with the limiter of Koren (1993).
 *
 * A face's value is that of the cell upwind, plus half a slope. The slope is (a + 2b) / 3, from the
 * differences a behind that cell and b ahead of it, but at most twice the smaller of them, and zero
 * at an extremum. Each face is worked out once and stored, since that costs more than a load. */
#include "advection.h"

#define TOLERANCE 1.0e-7 /* kg/kg by which the bounds are eased, so that flat water has no kink */

/* The water around a face, as seen from upwind. */
typedef struct {
    vec upwind, behind, ahead;
    vec free, limited; /* half the slope, without the limiter and with it */
} Face;

/* The high face of a cell, whose neighbours lie at these offsets. */
INLINE Face face_of(const real *cell, const ptrdiff_t *to, vec mass) {
    const vec low = load(cell), high = load(cell + to[1]), zero = splat(0);
    Face f = {.upwind = where_above(mass, zero, low, high)};
    f.behind = f.upwind - where_above(mass, zero, load(cell + to[-1]), load(cell + to[2]));
    f.ahead = where_above(mass, zero, high, low) - f.upwind;
    f.free = (1.0 / 6) * f.behind + (1.0 / 3) * f.ahead;
    const vec least = smaller(larger(f.behind, f.ahead), zero) - TOLERANCE;
    f.limited = larger(least, smaller(f.free, positive(smaller(f.behind, f.ahead)) + TOLERANCE));
    return f;
}

/* ρ K / Δ on a cell's high face. */
INLINE scalar mixing_of(const Axis *axis) { return axis->weights.mixing_high * (1 / STENCIL_SUM); }

INLINE vec flux_of(const Axis axis, const real *cell, const real *through) {
    const vec mass = load(through), rise = load(cell + axis.offsets[REACH + 1]) - load(cell);
    const Face face = face_of(cell, axis.offsets + REACH, mass);
    return mass * (face.upwind + face.limited) - mixing_of(&axis) * rise;
}

INLINE void find_fluxes(const Model *model, const real *ratio, const Vector flux, int slab,
                        bool box) {
    Stencil stencil = stencil_of(model, slab);
    const Vector through = model->mean_flux;
    for (int k = 0; k < model->setup.levels; k++) {
        centre_on(&stencil, model, k, OF_WATER);
        const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
        for (ptrdiff_t at = first; at < end; at += LANES)
            EACH_DIRECTION(direction, box) if (box == (direction == ACROSS))
                store(component(&flux, direction) + at,
                      flux_of(axis_of(stencil, direction), ratio + at,
                              component(&through, direction) + at));
        if (!box)
            flux.along[first - 1] = flux.along[end - 1];
    }
}

/* Those from slab to slab, which the next slab needs too. */
void limited_fluxes(const Model *model, const Sweep *sweep, int slab) {
    for (int s = 0; is_box(model) && s < species_of(model); s++)
        find_fluxes(model, sweep->water[s], (Vector){.across = model->across[s].next}, slab, true);
}

INLINE void update(const Model *model, const Stage *stage, const Vector flux, int s, int slab,
                   bool box) {
    const real *start = model->water_start[s];
    const real *before = model->start.density, *after = model->latest.density;
    real *next = model->water_next[s];
    const scalar along = stage->length / model->setup.spacing_along;
    const scalar across = stage->length / model->setup.spacing_across;
    const ptrdiff_t up = model->pitch, previous = slab_offset(model, slab, -1);
    const int columns = model->setup.columns;

    for (int k = 0; k < model->setup.levels; k++) {
        const Row *row = &model->rows[k];
        const scalar density = row->base.density, upward = stage->length * row->per_thickness;
        const scalar resting = s ? 0 : stage->length * resting_vapour_diffusion(row);
        const ptrdiff_t first = row_start(model, slab, k);
        for (ptrdiff_t at = first; at < first + columns; at += LANES) {
            const vec loss = sideways_outflow(&flux, at, previous, along, across, box) + resting +
                             upward * (load(flux.upward + at) - load(flux.upward + at - up));
            const vec mass = (density + load(before + at)) * load(start + at) - loss;
            store(next + at, mass / (density + load(after + at)));
        }
        wrap(next + first, columns);
    }
    mirror(model, next, slab);
}

void limited_transport(const Model *model, const Sweep *sweep, int slab) {
    for (int s = 0; s < species_of(model); s++) {
        const Vector flux = {scratch(model, 0, slab), model->across[s].next,
                             scratch(model, 1, slab)};
        find_fluxes(model, sweep->water[s], flux, slab, false);
        if (is_box(model))
            update(model, sweep->stage, flux, s, slab, true);
        else
            update(model, sweep->stage, flux, s, slab, false);
    }
}

/* From the dual of the flux through a cell's high face. Returns what the cell itself is owed, and
 * hands on the rest. */
INLINE vec flux_adjoint(const Face *f, vec mass, scalar mixing, vec d_flux, Handed handed,
                        ptrdiff_t at) {
    const vec zero = splat(0), d_value = mass * d_flux, d_rise = -mixing * d_flux;
    const vec d_bound = if_positive(magnitude(f->free - f->limited), d_value);
    const vec d_nearer = if_positive(f->behind * f->ahead, d_bound), d_free = d_value - d_bound;
    const vec d_own = where_above(magnitude(f->ahead), magnitude(f->behind), d_nearer, zero);
    const vec d_behind = (1.0 / 6) * d_free + d_own;
    const vec d_ahead = (1.0 / 3) * d_free + (d_nearer - d_own);
    const vec d_upwind = d_value + (d_behind - d_ahead);
    store(handed.next + at, where_above(mass, zero, d_ahead, d_upwind) + d_rise);
    store(handed.far + at, -d_behind);
    return where_above(mass, zero, d_upwind, d_ahead) - d_rise;
}

/* What a cell is handed along one axis, by the faces whose stencils reach it. */
INLINE vec received(const Stencil *stencil, Handed handed, const Vector *through, ptrdiff_t at,
                    int direction) {
    const Axis axis = axis_of(*stencil, direction);
    const ptrdiff_t *to = axis.offsets + REACH, low = at + to[-2], high = at + to[1];
    const real *mass = component(through, direction);
    return load(handed.next + at + to[-1]) +
           if_positive(load(mass + high), load(handed.far + high)) +
           if_positive(-load(mass + low), load(handed.far + low));
}

INLINE const Vector *recorded_flux(const Model *model, const Sweep *sweep) {
    return &sweep->record->mean_flux[sweep->stage - model->stages];
}

/* Sets the water's dual. The first species sets the mass fluxes' too, and the rest add to them. */
INLINE void fluxes_adjoint(const Model *model, const Sweep *sweep, int s, const Handed *handed,
                           int slab, bool box) {
    Stencil stencil = stencil_of(model, slab);
    const Vector through = *recorded_flux(model, sweep), d_through = model->dual.mean_flux;
    const real *ratio = sweep->water[s], *d_gain = model->dual.gain[s];
    real *d_ratio = model->dual.latest.water[s];
    for (int k = 0; k < model->setup.levels; k++) {
        centre_on(&stencil, model, k, OF_WATER);
        const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
        for (ptrdiff_t at = first; at < end; at += LANES) {
            vec d_own = splat(0);
            EACH_DIRECTION(direction, box) {
                const Axis axis = axis_of(stencil, direction);
                const vec mass = load(component(&through, direction) + at);
                const Face face = face_of(ratio + at, axis.offsets + REACH, mass);
                const vec d_flux =
                    STENCIL_SUM * axis.weights.per_dual_width *
                    (load(d_gain + at + axis.offsets[REACH + 1]) - load(d_gain + at));
                const vec d_mass = d_flux * (face.upwind + face.limited);
                real *to = component(&d_through, direction) + at;
                store(to, s ? load(to) + d_mass : d_mass);
                d_own += flux_adjoint(&face, mass, mixing_of(&axis), d_flux,
                                      handed[direction - ALONG], at);
            }
            store(d_ratio + at, d_own);
        }
        wrap(handed[0].next + first, model->setup.columns);
        wrap(handed[0].far + first, model->setup.columns);
    }
}

void limited_transport_adjoint(const Model *model, const Sweep *sweep, int slab) {
    const Stencil stencil = stencil_of(model, slab);
    const Vector through = *recorded_flux(model, sweep);
    const Handed along = {scratch(model, 0, slab), scratch(model, 2, slab)};
    const Handed upward = {scratch(model, 1, slab), scratch(model, 3, slab)};
    const ptrdiff_t ground = row_start(model, slab, 0), up = model->pitch;
    const ptrdiff_t top = row_start(model, slab, model->setup.levels - 2);
    for (int s = 0; s < species_of(model); s++) {
        real *d_ratio = model->dual.latest.water[s];
        if (is_box(model))
            fluxes_adjoint(model, sweep, s, (Handed[]){along, model->across[s], upward}, slab,
                           true);
        else
            fluxes_adjoint(model, sweep, s, (Handed[]){along, {0}, upward}, slab, false);
        for (ptrdiff_t first = ground; first <= top + up; first += up)
            for (ptrdiff_t at = first; at < first + model->setup.columns; at += LANES)
                add(d_ratio + at, received(&stencil, along, &through, at, ALONG) +
                                      received(&stencil, upward, &through, at, UPWARD));
        /* What is handed to a ghost row comes back to the level that it mirrors. */
        for (int i = 0; i < model->setup.columns; i += LANES) {
            const ptrdiff_t low = ground + i, high = top + i;
            add(d_ratio + low, if_positive(load(through.upward + low), load(upward.far + low)));
            add(d_ratio + high + up,
                if_positive(-load(through.upward + high), load(upward.far + high)));
        }
    }
}

void limited_fluxes_adjoint(const Model *model, const Sweep *sweep, int slab) {
    const Stencil stencil = stencil_of(model, slab);
    const Vector through = *recorded_flux(model, sweep);
    for (int s = 0; is_box(model) && s < species_of(model); s++)
        for (int k = 0; k < model->setup.levels; k++) {
            const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
            for (ptrdiff_t at = first; at < end; at += LANES)
                add(model->dual.latest.water[s] + at,
                    received(&stencil, model->across[s], &through, at, ACROSS));
        }
}
