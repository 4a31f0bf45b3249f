/* Advection (Wicker and Skamarock 2002), and diffusion of second and fourth order, in flux form.
 *
 * A face's value is a centred mean, less an odd difference that leans it upwind. The `wide` stencil
 * of six cells is of fifth order. That of four is of third order, or of fourth if it does not lean. */
#ifndef CLOUD_ADVECTION_H
#define CLOUD_ADVECTION_H

#include "model.h"

#define STENCIL_SUM 60.0 /* the common denominator of the stencil's weights */

/* The mass fluxes through a control volume's low and high faces in one direction. */
typedef struct {
    vec low, high;
} Faces;

typedef struct {
    Faces along, across, upward;
} Flow;

/* One direction of a row of control volumes, with STENCIL_SUM folded into the factors. */
typedef struct {
    ptrdiff_t offsets[2 * REACH + 1];
    scalar per_width, mixing_low, mixing_high;
    scalar damping[4]; /* of the third difference, on the two faces below and the two above */
    scalar far[4];     /* the narrow stencil's centred weight on its outer cells, likewise */
    scalar lean;       /* of the narrow stencil: 1 or 0 */
} Axis;

typedef struct {
    Axis along, across, upward;
} Stencil;

INLINE Axis strided_axis(ptrdiff_t stride) {
    return (Axis){.offsets = {-3 * stride, -2 * stride, -stride, 0, stride, 2 * stride, 3 * stride},
                  .far = {5, 5, 5, 5}};
}

INLINE bool is_wide(const Model *model) { return model->setup.schemes.advection == UPWIND5; }

INLINE Stencil stencil_of(const Model *model, int slab) {
    Stencil stencil = {strided_axis(1), strided_axis(0), strided_axis(model->pitch)};
    const scalar lean = model->setup.schemes.advection != CENTRED4;
    stencil.along.lean = stencil.across.lean = stencil.upward.lean = lean;
    for (int shift = -REACH; shift <= REACH; shift++)
        stencil.across.offsets[REACH + shift] = slab_offset(model, slab, shift);
    return stencil;
}

INLINE void size_axis(Axis *axis, scalar per_width, scalar mixing_low, scalar mixing_high) {
    axis->per_width = per_width / STENCIL_SUM;
    axis->mixing_low = mixing_low * STENCIL_SUM;
    axis->mixing_high = mixing_high * STENCIL_SUM;
}

INLINE void size_horizontally(Stencil *stencil, const Setup *setup, scalar density) {
    const scalar along = 1 / setup->spacing_along, across = 1 / setup->spacing_across;
    const scalar mixing = density * setup->diffusivity;
    size_axis(&stencil->along, along, mixing * along, mixing * along);
    size_axis(&stencil->across, across, mixing * across, mixing * across);
}

/* Sizes the stencil for control volumes centred on level k. */
INLINE void centre_on_level(Stencil *stencil, const Model *model, int k) {
    const Row *row = &model->rows[k];
    size_horizontally(stencil, &model->setup, row->base.density);
    size_axis(&stencil->upward, row->per_thickness, row[-1].mixing_top, row->mixing_top);
    for (int face = 0; face < 4; face++)
        stencil->upward.far[face] = row[face - 2].second_order ? 0 : 5;
}

/* Sizes the stencil for control volumes centred on the top face of level k. */
INLINE void centre_on_top(Stencil *stencil, const Model *model, int k) {
    const Row *row = &model->rows[k];
    const scalar diffusivity = model->setup.diffusivity;
    size_horizontally(stencil, &model->setup, (row->base.density + row[1].base.density) / 2);
    size_axis(&stencil->upward, row->per_gap, diffusivity * row->base.density * row->per_thickness,
              diffusivity * row[1].base.density * row[1].per_thickness);
}

/* The third difference is (q₃ − q₀) − 3 (q₂ − q₁), whose second part joins the mixing. */
INLINE void damp_axis(Axis *axis, scalar lower, scalar low, scalar high, scalar higher) {
    const scalar faces[] = {lower, low, high, higher};
    for (int face = 0; face < 4; face++)
        axis->damping[face] = STENCIL_SUM * faces[face];
    axis->mixing_low += 3 * axis->damping[1];
    axis->mixing_high += 3 * axis->damping[2];
}

/* Sizes the stencil for heat or momentum, which have numerical diffusion where water has none. */
INLINE void centre_on_air(Stencil *stencil, const Model *model, int k, bool on_top) {
    const Row *row = &model->rows[k];
    const scalar per_metre =
        on_top ? row->damping_top * row->per_gap : row->damping * row->per_thickness;
    const scalar along = per_metre * model->setup.spacing_along;
    const scalar across = per_metre * model->setup.spacing_across;
    if (on_top) {
        centre_on_top(stencil, model, k);
        damp_axis(&stencil->upward, row[-1].damping, row->damping, row[1].damping, row[2].damping);
    } else {
        centre_on_level(stencil, model, k);
        damp_axis(&stencil->upward, row[-2].damping_top, row[-1].damping_top, row->damping_top,
                  row[1].damping_top);
    }
    damp_axis(&stencil->along, along, along, along, along);
    damp_axis(&stencil->across, across, across, across, across);
}

/* What diffusion would do to a resting profile. Subtracting it leaves the environment alone. */
INLINE scalar resting_diffusion(const Row *row, scalar below, scalar here, scalar above) {
    return (row->mixing_top * (above - here) - row[-1].mixing_top * (here - below)) *
           row->per_thickness;
}

INLINE scalar resting_vapour_diffusion(const Row *row) {
    return resting_diffusion(row, row[-1].base.vapour, row->base.vapour, row[1].base.vapour);
}

INLINE vec centred(const vec q[6], scalar far, bool wide) {
    if (wide)
        return 37 * (q[3] + q[2]) + ((q[5] + q[0]) - 8 * (q[4] + q[1]));
    return (30 + far) * (q[3] + q[2]) - far * (q[4] + q[1]);
}

INLINE vec upwinding(const Axis *axis, const vec q[6], bool wide) {
    if (wide)
        return 10 * (q[3] - q[2]) + ((q[5] - q[0]) - 5 * (q[4] - q[1]));
    return 15 * axis->lean * (q[3] - q[2]) - 5 * axis->lean * (q[4] - q[1]);
}

/* STENCIL_SUM times the flux through the face between q[2] and q[3]. */
INLINE vec face_flux(const Axis *axis, const vec q[6], vec mass, bool high, bool wide) {
    const scalar mixing = high ? axis->mixing_high : axis->mixing_low;
    return mass * centred(q, axis->far[1 + high], wide) -
           magnitude(mass) * upwinding(axis, q, wide) - mixing * (q[3] - q[2]) +
           axis->damping[1 + high] * (q[4] - q[1]);
}

INLINE vec axis_convergence(const Axis *axis, const real *cell, Faces mass, bool wide) {
    const ptrdiff_t *to = axis->offsets;
    const vec q[] = {load(cell + to[0]), load(cell + to[1]), load(cell + to[2]), load(cell),
                     load(cell + to[4]), load(cell + to[5]), load(cell + to[6])};
    return axis->per_width * (face_flux(axis, q, mass.low, false, wide) -
                              face_flux(axis, q + 1, mass.high, true, wide));
}

/* −∇·(ρ v q − ρ K ∇q). Working out each face twice is cheaper than storing it. */
INLINE vec convergence(const Stencil *stencil, const real *cell, const Flow *flow, bool box,
                       bool wide) {
    const vec in_slab = axis_convergence(&stencil->along, cell, flow->along, wide) +
                        axis_convergence(&stencil->upward, cell, flow->upward, wide);
    return box ? in_slab + axis_convergence(&stencil->across, cell, flow->across, wide) : in_slab;
}

INLINE Faces faces_of(const Axis *axis, const real *flux) {
    return (Faces){load(flux + axis->offsets[REACH - 1]), load(flux)};
}

/* The mass fluxes through the faces of the cell at `at`. */
INLINE Flow cell_flow(const Stencil *stencil, const Vector *flux, ptrdiff_t at, bool box) {
    Flow flow = {.along = faces_of(&stencil->along, flux->along + at),
                 .upward = faces_of(&stencil->upward, flux->upward + at)};
    if (box)
        flow.across = faces_of(&stencil->across, flux->across + at);
    return flow;
}

/* The adjoint. A cell is in the stencils of six faces along each axis, three on either side. At the
 * ground and lid, mirrored duals and fluxes stand for the transpose of the ghost rows. */

INLINE Axis axis_of(Stencil stencil, int direction) {
    if (direction == ALONG)
        return stencil.along;
    return direction == ACROSS ? stencil.across : stencil.upward;
}

/* For duals of tendencies that were divided by this depth. */
INLINE void scale_by_depth(Stencil *stencil, scalar depth) {
    stencil->along.per_width *= depth;
    stencil->across.per_width *= depth;
    stencil->upward.per_width *= depth;
}

/* How much the flux through each of the six faces changes with the cell's value. */
typedef struct {
    vec face[6];
} Influence;

INLINE Influence influence_of(const Axis *axis, const vec mass[6], bool wide) {
    const scalar *far = wide ? (scalar[]){8, 7, 7, 8} : axis->far;
    const scalar near_lean = wide ? 10 : 15 * axis->lean, far_lean = wide ? 5 : 5 * axis->lean;
    return (Influence){{
        mass[0] - magnitude(mass[0]),
        far_lean * magnitude(mass[1]) + (axis->damping[0] - far[0] * mass[1]),
        (30 + far[1]) * mass[2] - axis->mixing_low - near_lean * magnitude(mass[2]),
        (30 + far[2]) * mass[3] + axis->mixing_high + near_lean * magnitude(mass[3]),
        (-axis->damping[3] - far[3] * mass[4]) - far_lean * magnitude(mass[4]),
        mass[5] + magnitude(mass[5]),
    }};
}

/* The dual of a cell's value, from those of the convergences around it. */
INLINE vec value_dual(const Axis *axis, const Influence *of, const real *d_convergence, bool wide) {
    const ptrdiff_t *to = axis->offsets;
    const real *d = d_convergence;
    const vec t[] = {load(d + to[0]), load(d + to[1]), load(d + to[2]), load(d),
                     load(d + to[4]), load(d + to[5]), load(d + to[6])};
    const vec *face = of->face;
    if (!wide)
        return axis->per_width * ((face[1] * (t[2] - t[1]) + face[2] * (t[3] - t[2])) +
                                  (face[3] * (t[4] - t[3]) + face[4] * (t[5] - t[4])));
    const vec low = face[0] * (t[1] - t[0]) + face[1] * (t[2] - t[1]) + face[2] * (t[3] - t[2]);
    const vec high = face[3] * (t[4] - t[3]) + face[4] * (t[5] - t[4]) + face[5] * (t[6] - t[5]);
    return axis->per_width * (low + high);
}

/* The dual of the mass flux through a cell's high face. With no flux, the upwinding has a kink, and
 * this takes the mean of its two slopes. */
INLINE vec mass_dual(const Axis *axis, const real *cell, vec mass, const real *d_convergence,
                     bool wide) {
    const ptrdiff_t *to = axis->offsets;
    const vec q[] = {load(cell + to[1]), load(cell + to[2]), load(cell),
                     load(cell + to[4]), load(cell + to[5]), load(cell + to[6])};
    const vec sign = if_positive(mass, splat(1)) - if_positive(-mass, splat(1));
    const vec d_flux = axis->per_width * (load(d_convergence + to[4]) - load(d_convergence));
    return d_flux * (centred(q, axis->far[2], wide) - sign * upwinding(axis, q, wide));
}

INLINE void six_faces(const Axis *axis, const real *flux, vec mass[6]) {
    for (int face = 0; face < 6; face++)
        mass[face] = load(flux + (face == REACH ? 0 : axis->offsets[face]));
}

#endif
