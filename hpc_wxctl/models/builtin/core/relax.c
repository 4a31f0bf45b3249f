/* Relaxation towards a given state, which stands in for open sides and for terrain. */
#include "model.h"

/* Where a row starts in the caller's arrays. */
static size_t given_row(const Setup *setup, int variable, int slab, int k) {
    return (((size_t)variable * setup->slabs + slab) * setup->levels + k) * setup->columns;
}

void relax(const Model *model, const Sweep *sweep, int slab) {
    const Setup *setup = &model->setup;
    const State state = state_of(sweep->air, sweep->water);
    for (int variable = 0; variable < variables_of(setup); variable++) {
        real *field = field_of(&state, variable);
        for (int k = 0; k < setup->levels; k++) {
            const scalar *share = setup->relaxation + given_row(setup, variable, slab, k);
            const scalar *target = setup->target + given_row(setup, variable, slab, k);
            real *row = field + row_start(model, slab, k);
            for (int i = 0; i < setup->columns; i++)
                row[i] += share[i] * (target[i] - row[i]);
            wrap(row, setup->columns);
        }
        if (variable >= VAPOUR)
            mirror(model, field, slab);
    }
}

void relax_adjoint(const Model *model, const Sweep *sweep, int slab) {
    const Setup *setup = &model->setup;
    (void)sweep;
    for (int variable = 0; variable < variables_of(setup); variable++)
        for (int k = 0; k < setup->levels; k++) {
            const scalar *share = setup->relaxation + given_row(setup, variable, slab, k);
            real *row = field_of(&model->dual.latest, variable) + row_start(model, slab, k);
            for (int i = 0; i < setup->columns; i++)
                row[i] *= 1 - share[i];
        }
}
