/* Water is carried by the same mass fluxes that moved the dry air, so a uniform mixing ratio
 * stays uniform and the total is conserved. */
#include "advection.h"

/* The usual case is compiled on its own, since a choice within the loops is slow. */
INLINE bool is_usual(const Model *model) {
    return form_of(model) == WIDE && species_of(model) == WARM_SPECIES;
}

INLINE void transport(const Model *model, const Sweep *sweep, int slab, bool box, Form form,
                      int species) {
    const scalar length = sweep->stage->length;
    const int columns = model->setup.columns;
    Stencil stencil = stencil_of(model, slab);

    for (int k = 0; k < model->setup.levels; k++) {
        const Row *row = &model->rows[k];
        const scalar density = row->base.density;
        const scalar resting[SPECIES] = {resting_vapour_diffusion(row)};
        const ptrdiff_t first = row_start(model, slab, k);
        centre_on(&stencil, model, k, OF_WATER);
        for (ptrdiff_t at = first; at < first + columns; at += LANES) {
            const Flow flow = cell_flow(&stencil, &model->mean_flux, at, box);
            const vec before = density + load(model->start.density + at);
            const vec per_after = 1 / (density + load(model->latest.density + at));
            for (int s = 0; s < SPECIES && s < species; s++) {
                const vec gain =
                    convergence(&stencil, sweep->water[s] + at, &flow, box, form) - resting[s];
                const vec mass = before * load(model->water_start[s] + at) + length * gain;
                store(model->water_next[s] + at, mass * per_after);
            }
        }
        for (int s = 0; s < species; s++)
            wrap(model->water_next[s] + first, columns);
    }
    for (int s = 0; s < species; s++)
        mirror(model, model->water_next[s], slab);
}

void transport_water(const Model *model, const Sweep *sweep, int slab) {
    if (!is_usual(model))
        transport(model, sweep, slab, is_box(model), form_of(model), species_of(model));
    else if (is_box(model))
        transport(model, sweep, slab, true, WIDE, WARM_SPECIES);
    else
        transport(model, sweep, slab, false, WIDE, WARM_SPECIES);
}

/* From the new mixing ratios to the start of the step, the new density and the gains. */
void water_update_adjoint(const Model *model, const Sweep *sweep, int slab) {
    const Dual dual = model->dual;
    const State start = sweep->record->states[0];
    const State after = sweep->record->states[sweep->stage - model->stages + 1];
    const int columns = model->setup.columns, species = species_of(model);

    for (int k = 0; k < model->setup.levels; k++) {
        const scalar density = model->rows[k].base.density;
        const scalar length = sweep->stage->length * model->rows[k].per_thickness;
        const ptrdiff_t first = row_start(model, slab, k);
        for (ptrdiff_t at = first; at < first + columns; at += LANES) {
            const vec before = density + load(start.air.density + at);
            const vec per_after = 1 / (density + load(after.air.density + at));
            vec d_before = splat(0), d_after = splat(0);
            for (int s = 0; s < SPECIES && s < species; s++) {
                const vec d_mass = load(dual.latest.water[s] + at) * per_after;
                d_before += d_mass * load(start.water[s] + at);
                d_after -= d_mass * load(after.water[s] + at);
                add(dual.start.water[s] + at, d_mass * before);
                store(dual.gain[s] + at, length * d_mass);
            }
            add(dual.start.air.density + at, d_before);
            add(dual.latest.air.density + at, d_after);
        }
        for (int s = 0; s < species; s++)
            wrap(dual.gain[s] + first, columns);
    }
    for (int s = 0; s < species; s++)
        mirror(model, dual.gain[s], slab);
}

/* One axis of a slab. The first axis sets the water's duals, and the others add to them. */
INLINE void carry_adjoint(const Model *model, const Sweep *sweep, int direction, int slab,
                          Form form, int species) {
    const Dual *dual = &model->dual;
    const Vector *mean_flux = &sweep->record->mean_flux[sweep->stage - model->stages];
    const real *flux = component(mean_flux, direction);
    real *d_flux = component(&dual->mean_flux, direction);
    const State water = state_of(sweep->air, sweep->water), d_water = dual->latest;
    const real *const d_gain[SPECIES] = {dual->gain[0], dual->gain[1], dual->gain[2],
                                         dual->gain[3]};
    Stencil stencil = stencil_of(model, slab);

    for (int k = 0; k < model->setup.levels; k++) {
        centre_on(&stencil, model, k, OF_WATER);
        const Axis axis = axis_of(stencil, direction);
        const ptrdiff_t first = row_start(model, slab, k), end = first + model->setup.columns;
        for (ptrdiff_t at = first; at < end; at += LANES) {
            vec mass[6], d_mass = splat(0);
            six_faces(&axis, flux + at, mass);
            const Influence influence = influence_of(&axis, mass, form);
            for (int s = 0; s < SPECIES && s < species; s++) {
                real *d_ratio = d_water.water[s] + at;
                const vec d_value = value_dual(&axis, &influence, d_gain[s] + at, form);
                d_mass += mass_dual(&axis, water.water[s] + at, mass[REACH], d_gain[s] + at, form);
                store(d_ratio, direction == ALONG ? d_value : load(d_ratio) + d_value);
            }
            store(d_flux + at, d_mass);
        }
    }
}

INLINE void carry_all_adjoint(const Model *model, const Sweep *sweep, int slab, Form form,
                              int species) {
    carry_adjoint(model, sweep, ALONG, slab, form, species);
    carry_adjoint(model, sweep, UPWARD, slab, form, species);
    if (is_box(model))
        carry_adjoint(model, sweep, ACROSS, slab, form, species);
}

/* From the gains to the stage's water and mean fluxes. */
void water_advection_adjoint(const Model *model, const Sweep *sweep, int slab) {
    if (is_usual(model))
        carry_all_adjoint(model, sweep, slab, WIDE, WARM_SPECIES);
    else
        carry_all_adjoint(model, sweep, slab, form_of(model), species_of(model));
}
