/* Whether the state is still one that the scheme can follow. */
#include "model.h"

void check_limits(const Model *model, const Sweep *sweep, int slab) {
    const Setup *setup = &model->setup;
    const Air air = *sweep->air;
    real *worst = model->carry + slab * model->pitch; /* each column's share of its limit */
    memset(worst, 0, (size_t)model->pitch * sizeof *worst);

    for (int k = 0; k < setup->levels; k++) {
        const Row *row = &model->rows[k];
        const scalar travel = setup->time_step / (setup->courant_limit * row->base.density);
        const scalar along = travel / setup->spacing_along, upward = travel * row->per_gap;
        const scalar across = travel / setup->spacing_across;
        const scalar squeeze = 1 / (setup->compression_limit * row->rho_theta);
        for (int i = 0; i < setup->columns; i += LANES) {
            const ptrdiff_t at = row_start(model, slab, k) + i;
            vec share = larger(along * magnitude(load(air.momentum.along + at)),
                               upward * magnitude(load(air.momentum.upward + at)));
            if (is_box(model))
                share = larger(share, across * magnitude(load(air.momentum.across + at)));
            share = larger(share, squeeze * magnitude(load(air.rho_theta + at)));
            store(worst + i, larger(load(worst + i), share));
        }
    }
    bool within = true;
    for (int i = 0; i < setup->columns; i++)
        within &= (double)worst[i] <= 1;
    model->within_limits[slab] = within;
}
