/* Water is carried by the same mass fluxes that moved the dry air, so a uniform mixing ratio
 * stays uniform and the total is conserved. */
#include "advection.h"

INLINE void transport(const Model *model, const Sweep *sweep, int slab, bool box) {
    const double length = sweep->stage->length;
    const int columns = model->setup.columns;
    Stencil stencil = stencil_of(model, slab);

    for (int k = 0; k < model->setup.levels; k++) {
        const Row *row = &model->rows[k];
        const double density = row->base.density;
        const double resting[SPECIES] = {
            resting_diffusion(row, row[-1].base.vapour, row->base.vapour, row[1].base.vapour)};
        const ptrdiff_t first = row_start(model, slab, k);
        centre_on_level(&stencil, model, k);
        for (ptrdiff_t at = first; at < first + columns; at += LANES) {
            const Flow flow = cell_flow(&stencil, &model->mean_flux, at, box);
            const vec before = density + load(model->start.density + at);
            const vec per_after = 1 / (density + load(model->latest.density + at));
            for (int s = 0; s < SPECIES; s++) {
                const vec gain =
                    convergence(&stencil, sweep->water[s] + at, &flow, box) - resting[s];
                const vec mass = before * load(model->water_start[s] + at) + length * gain;
                store(model->water_next[s] + at, mass * per_after);
            }
        }
        for (int s = 0; s < SPECIES; s++)
            wrap(model->water_next[s] + first, columns);
    }
    for (int s = 0; s < SPECIES; s++)
        mirror(model, model->water_next[s], slab);
}

void transport_water(const Model *model, const Sweep *sweep, int slab) {
    if (is_box(model))
        transport(model, sweep, slab, true);
    else
        transport(model, sweep, slab, false);
}

/* From the new mixing ratios to the start of the step, the new density and the gains. */
void water_update_adjoint(const Model *model, const Sweep *sweep, int slab) {
    const Dual dual = model->dual;
    const State start = sweep->record->states[0];
    const State after = sweep->record->states[sweep->stage - model->stages + 1];
    const int columns = model->setup.columns;

    for (int k = 0; k < model->setup.levels; k++) {
        const double density = model->rows[k].base.density;
        const double length = sweep->stage->length * model->rows[k].per_thickness;
        const ptrdiff_t first = row_start(model, slab, k);
        for (ptrdiff_t at = first; at < first + columns; at += LANES) {
            const vec before = density + load(start.air.density + at);
            const vec per_after = 1 / (density + load(after.air.density + at));
            vec d_before = splat(0), d_after = splat(0);
            for (int s = 0; s < SPECIES; s++) {
                const vec d_mass = load(dual.latest.water[s] + at) * per_after;
                d_before += d_mass * load(start.water[s] + at);
                d_after -= d_mass * load(after.water[s] + at);
                add(dual.start.water[s] + at, d_mass * before);
                store(dual.gain[s] + at, length * d_mass);
            }
            add(dual.start.air.density + at, d_before);
            add(dual.latest.air.density + at, d_after);
        }
        for (int s = 0; s < SPECIES; s++)
            wrap(dual.gain[s] + first, columns);
    }
    for (int s = 0; s < SPECIES; s++)
        mirror(model, dual.gain[s], slab);
}

/* One axis of a slab. The first axis sets the water's duals, and the others add to them. */
INLINE void carry_adjoint(const Model *model, const Sweep *sweep, int direction, int slab) {
    const Dual *dual = &model->dual;
    const Vector *mean_flux = &sweep->record->mean_flux[sweep->stage - model->stages];
    const real *flux = component(mean_flux, direction);
    real *d_flux = component(&dual->mean_flux, direction);
    const State water = state_of(sweep->air, sweep->water), d_water = dual->latest;
    const real *const d_gain[SPECIES] = {dual->gain[0], dual->gain[1], dual->gain[2]};
    Stencil stencil = stencil_of(model, slab);

    for (int k = 0; k < model->setup.levels; k++) {
        centre_on_level(&stencil, model, k);
        scale_by_depth(&stencil, model->rows[k].base.thickness);
        const Axis axis = axis_of(stencil, direction);
        const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
        for (ptrdiff_t at = first; at < end; at += LANES) {
            vec mass[6], d_mass = splat(0);
            six_faces(&axis, flux + at, mass);
            const Influence influence = influence_of(&axis, mass);
            for (int s = 0; s < SPECIES; s++) {
                real *d_ratio = d_water.water[s] + at;
                const vec d_value = value_dual(&axis, &influence, d_gain[s] + at);
                d_mass += mass_dual(&axis, water.water[s] + at, mass[REACH], d_gain[s] + at);
                store(d_ratio, direction == ALONG ? d_value : load(d_ratio) + d_value);
            }
            store(d_flux + at, d_mass);
        }
    }
}

/* From the gains to the stage's water and mean fluxes. */
void water_advection_adjoint(const Model *model, const Sweep *sweep, int slab) {
    carry_adjoint(model, sweep, ALONG, slab);
    carry_adjoint(model, sweep, UPWARD, slab);
    if (is_box(model))
        carry_adjoint(model, sweep, ACROSS, slab);
}
