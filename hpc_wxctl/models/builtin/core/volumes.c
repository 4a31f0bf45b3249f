/* The weights of advection and diffusion on each level, with STENCIL_SUM folded in. */
#include "advection.h"

/* Of the control volumes on a level, or on its top face. */
typedef struct {
    scalar density, depth;
} Extent;

static Extent extent_of(const Model *model, int k, bool on_top) {
    const Row *row = &model->rows[k];
    if (on_top)
        return (Extent){(row->base.density + row[1].base.density) / 2, 1 / row->per_gap};
    return (Extent){row->base.density, row->base.thickness};
}

/* `faces` are the density and the distance between the two values, on the two faces below a volume
 * and the two above. Fourth-order diffusion damps a wave of two cells at 16 times its coefficient.
 * Its third difference is (q₃ − q₀) − 3 (q₂ − q₁), whose second part joins the mixing. */
static Weights weights_of(const Model *model, int kind, scalar width, scalar depth,
                          const Extent faces[4]) {
    const Setup *setup = &model->setup;
    const scalar rate = kind == OF_WATER ? 0 : setup->schemes.numerical_diffusion / 16;
    Weights weights = {.per_width = 1 / (width * STENCIL_SUM),
                       .per_dual_width = depth / (width * STENCIL_SUM)};
    scalar mixing[4];
    for (int face = 0; face < 4; face++) {
        const Extent at = faces[face];
        weights.far[face] = STENCIL_SUM / 12;
        weights.damping[face] = STENCIL_SUM * rate * at.density * at.depth;
        mixing[face] = STENCIL_SUM * setup->diffusivity * at.density / at.depth;
    }
    weights.mixing_low = mixing[1] + 3 * weights.damping[1];
    weights.mixing_high = mixing[2] + 3 * weights.damping[2];
    return weights;
}

static Weights horizontal(const Model *model, int kind, Extent own, scalar spacing) {
    const Extent face = {own.density, spacing};
    return weights_of(model, kind, spacing, own.depth, (Extent[]){face, face, face, face});
}

/* Next to the ground and lid, centred advection is of second order. */
static Weights vertical(const Model *model, int kind, Extent own, int k) {
    const bool on_top = kind == ON_TOP;
    Extent faces[4];
    for (int face = 0; face < 4; face++)
        faces[face] = extent_of(model, k - 2 + face + on_top, !on_top);
    Weights weights = weights_of(model, kind, own.depth, own.depth, faces);
    for (int face = 0; face < 4; face++)
        if (form_of(model) == CENTRED && !on_top && is_near_wall(model, k - 2 + face))
            weights.far[face] = 0;
    return weights;
}

void describe_volumes(const Model *model) {
    for (int k = 0; k < model->setup.levels; k++)
        for (int kind = 0; kind < VOLUMES; kind++) {
            const Extent own = extent_of(model, k, kind == ON_TOP);
            model->volumes[kind][k] =
                (Volume){horizontal(model, kind, own, model->setup.spacing_along),
                         horizontal(model, kind, own, model->setup.spacing_across),
                         vertical(model, kind, own, k)};
        }
}
