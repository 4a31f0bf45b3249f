/* Water carried by third-order upwind advection, with the limiter of Koren (1993).
 *
 * A face's value is that of the cell upwind, plus half a slope. The slope is (a + 2b) / 3, from the
 * differences a behind that cell and b ahead of it, but at most twice the smaller of them, and zero
 * at an extremum. Each face is worked out once and stored, since that costs more than a load. */
#include "advection.h"

#define TOLERANCE 1.0e-7 /* kg/kg by which the bounds are eased, so that flat water has no kink */

/* The bounds on half the slope. */
typedef struct {
    vec least, most;
} Bounds;

INLINE Bounds bounds_of(vec a, vec b) {
    return (Bounds){smaller(larger(a, b), splat(0)) - TOLERANCE, positive(smaller(a, b)) + TOLERANCE};
}

INLINE vec unlimited(vec behind, vec ahead) { return (1.0 / 6) * behind + (1.0 / 3) * ahead; }

INLINE vec half_slope(vec behind, vec ahead) {
    const Bounds bounds = bounds_of(behind, ahead);
    return larger(bounds.least, smaller(unlimited(behind, ahead), bounds.most));
}

INLINE void half_slope_adjoint(vec behind, vec ahead, vec d_slope, vec *d_behind, vec *d_ahead) {
    const Bounds bounds = bounds_of(behind, ahead);
    const vec slope = unlimited(behind, ahead), zero = splat(0);
    const vec d_bound =
        where_above(slope, bounds.most, d_slope, where_above(bounds.least, slope, d_slope, zero));
    const vec d_nearer = if_positive(behind * ahead, d_bound), d_free = d_slope - d_bound;
    const vec d_own = where_above(magnitude(ahead), magnitude(behind), d_nearer, zero);
    *d_behind += (1.0 / 6) * d_free + d_own;
    *d_ahead += (1.0 / 3) * d_free + (d_nearer - d_own);
}

/* The value on the high face of a cell. */
INLINE vec face_value(const Axis *axis, const real *cell, vec mass) {
    const ptrdiff_t *to = axis->offsets + REACH;
    const vec low = load(cell), high = load(cell + to[1]), zero = splat(0);
    const vec upwind = where_above(mass, zero, low, high);
    const vec behind = where_above(mass, zero, load(cell + to[-1]), load(cell + to[2]));
    return upwind + half_slope(upwind - behind, where_above(mass, zero, high, low) - upwind);
}

/* ρ K / Δ on the high face of a cell on level k. */
INLINE scalar mixing_of(const Model *model, int k, int direction) {
    const Setup *setup = &model->setup;
    if (direction == UPWARD)
        return model->rows[k].mixing_top;
    const scalar spacing = direction == ALONG ? setup->spacing_along : setup->spacing_across;
    return model->rows[k].base.density * setup->diffusivity / spacing;
}

INLINE void find_fluxes(const Model *model, const real *ratio, real *flux, int direction, int slab) {
    const Axis axis = axis_of(stencil_of(model, slab), direction);
    const real *through = component(&model->mean_flux, direction);
    for (int k = 0; k < model->setup.levels; k++) {
        const scalar mixing = mixing_of(model, k, direction);
        const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
        for (ptrdiff_t at = first; at < end; at += LANES) {
            const vec mass = load(through + at);
            const vec rise = load(ratio + at + axis.offsets[REACH + 1]) - load(ratio + at);
            store(flux + at, mass * face_value(&axis, ratio + at, mass) - mixing * rise);
        }
        if (direction == ALONG)
            flux[first - 1] = flux[end - 1];
    }
}

/* Those from slab to slab, which the next slab needs too. */
void limited_fluxes(const Model *model, const Sweep *sweep, int slab) {
    for (int s = 0; is_box(model) && s < species_of(model); s++)
        find_fluxes(model, sweep->water[s], model->across[s].high, ACROSS, slab);
}

INLINE void update(const Model *model, const Stage *stage, int s, int slab, bool box) {
    const Vector flux = {model->within_slab.low, model->across[s].high, model->within_slab.high};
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
    clear_row(model, model->within_slab.high + row_start(model, slab, -1));
    for (int s = 0; s < species_of(model); s++) {
        find_fluxes(model, sweep->water[s], model->within_slab.low, ALONG, slab);
        find_fluxes(model, sweep->water[s], model->within_slab.high, UPWARD, slab);
        if (is_box(model))
            update(model, sweep->stage, s, slab, true);
        else
            update(model, sweep->stage, s, slab, false);
    }
}

/* Of the fluxes that leave each cell along one axis. They depend on its two neighbours too, whose
 * duals are `handed` to them. The first axis sets the water's dual, and the first species the
 * mass flux's. */
INLINE void outflow_adjoint(const Model *model, const Sweep *sweep, int s, Handed handed,
                            int direction, int slab) {
    const Axis axis = axis_of(stencil_of(model, slab), direction);
    const ptrdiff_t low = axis.offsets[REACH - 1], high = axis.offsets[REACH + 1];
    const real *through =
        component(&sweep->record->mean_flux[sweep->stage - model->stages], direction);
    const real *ratio = sweep->water[s], *d_gain = model->dual.gain[s];
    real *d_ratio = model->dual.latest.water[s];
    real *d_through = component(&model->dual.mean_flux, direction);
    const scalar spacing =
        direction == ALONG ? model->setup.spacing_along : model->setup.spacing_across;

    for (int k = 0; k < model->setup.levels; k++) {
        const scalar area = direction == UPWARD ? 1 : model->rows[k].base.thickness / spacing;
        const scalar mixing_low = mixing_of(model, k - (direction == UPWARD), direction);
        const scalar mixing_high = mixing_of(model, k, direction);
        const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
        for (ptrdiff_t at = first; at < end; at += LANES) {
            const vec below = load(ratio + at) - load(ratio + at + low);
            const vec above = load(ratio + at + high) - load(ratio + at);
            const vec d_low = area * (load(d_gain + at) - load(d_gain + at + low));
            const vec d_high = area * (load(d_gain + at + high) - load(d_gain + at));
            const vec mass = load(through + at);
            const vec d_top = positive(mass) * d_high;
            const vec d_bottom = smaller(load(through + at + low), splat(0)) * d_low;
            vec d_below = splat(0), d_above = splat(0);
            half_slope_adjoint(below, above, d_top, &d_below, &d_above);
            half_slope_adjoint(above, below, -d_bottom, &d_above, &d_below);
            const vec d_own = (d_top + d_bottom) + (d_below - d_above) +
                              (mixing_high * d_high - mixing_low * d_low);
            const vec d_mass = d_high * face_value(&axis, ratio + at, mass);
            store(handed.low + at, -d_below);
            store(handed.high + at, d_above);
            store(d_ratio + at, direction == ALONG ? d_own : load(d_ratio + at) + d_own);
            store(d_through + at, s ? load(d_through + at) + d_mass : d_mass);
        }
        if (direction == ALONG) {
            handed.high[first - 1] = handed.high[end - 1];
            handed.low[end] = handed.low[first];
        }
    }
}

INLINE void receive(const Model *model, int s, Handed handed, int direction, int slab) {
    const ptrdiff_t low = neighbour(model, slab, direction, -1);
    const ptrdiff_t high = neighbour(model, slab, direction, 1);
    real *d_ratio = model->dual.latest.water[s];
    for (int k = 0; k < model->setup.levels; k++) {
        const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
        for (ptrdiff_t at = first; at < end; at += LANES)
            add(d_ratio + at, load(handed.high + at + low) + load(handed.low + at + high));
    }
}

/* What is handed to a ghost row comes back to the level that it mirrors. */
static void hand_back(const Model *model, Handed handed, int slab) {
    const ptrdiff_t ground = row_start(model, slab, 0), up = model->pitch;
    const ptrdiff_t lid = row_start(model, slab, model->setup.levels - 1);
    const size_t bytes = (size_t)model->setup.columns * sizeof *handed.low;
    memcpy(handed.high + ground - up, handed.low + ground, bytes);
    memcpy(handed.low + lid + up, handed.high + lid, bytes);
}

void limited_transport_adjoint(const Model *model, const Sweep *sweep, int slab) {
    for (int s = 0; s < species_of(model); s++) {
        outflow_adjoint(model, sweep, s, model->within_slab, ALONG, slab);
        receive(model, s, model->within_slab, ALONG, slab);
        outflow_adjoint(model, sweep, s, model->within_slab, UPWARD, slab);
        hand_back(model, model->within_slab, slab);
        receive(model, s, model->within_slab, UPWARD, slab);
        if (is_box(model))
            outflow_adjoint(model, sweep, s, model->across[s], ACROSS, slab);
    }
}

void limited_fluxes_adjoint(const Model *model, const Sweep *sweep, int slab) {
    (void)sweep;
    for (int s = 0; is_box(model) && s < species_of(model); s++)
        receive(model, s, model->across[s], ACROSS, slab);
}
