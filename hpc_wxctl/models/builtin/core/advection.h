/* Fifth-order upwind advection (Wicker and Skamarock 2002) and eddy diffusion, in flux form. */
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
    double per_width, mixing_low, mixing_high;
} Axis;

typedef struct {
    Axis along, across, upward;
} Stencil;

INLINE Axis strided_axis(ptrdiff_t stride) {
    return (Axis){
        .offsets = {-3 * stride, -2 * stride, -stride, 0, stride, 2 * stride, 3 * stride}};
}

INLINE Stencil stencil_of(const Model *model, int slab) {
    Stencil stencil = {strided_axis(1), strided_axis(0), strided_axis(model->pitch)};
    for (int shift = -REACH; shift <= REACH; shift++)
        stencil.across.offsets[REACH + shift] = slab_offset(model, slab, shift);
    return stencil;
}

INLINE void size_axis(Axis *axis, double per_width, double mixing_low, double mixing_high) {
    axis->per_width = per_width / STENCIL_SUM;
    axis->mixing_low = mixing_low * STENCIL_SUM;
    axis->mixing_high = mixing_high * STENCIL_SUM;
}

INLINE void size_horizontally(Stencil *stencil, const Setup *setup, double density) {
    const double along = 1 / setup->spacing_along, across = 1 / setup->spacing_across;
    const double mixing = density * setup->diffusivity;
    size_axis(&stencil->along, along, mixing * along, mixing * along);
    size_axis(&stencil->across, across, mixing * across, mixing * across);
}

/* Sizes the stencil for control volumes centred on level k. */
INLINE void centre_on_level(Stencil *stencil, const Model *model, int k) {
    const Row *row = &model->rows[k];
    size_horizontally(stencil, &model->setup, row->base.density);
    size_axis(&stencil->upward, row->per_thickness, row[-1].mixing_top, row->mixing_top);
}

/* Sizes the stencil for control volumes centred on the top face of level k. */
INLINE void centre_on_top(Stencil *stencil, const Model *model, int k) {
    const Row *row = &model->rows[k];
    const double diffusivity = model->setup.diffusivity;
    size_horizontally(stencil, &model->setup, (row->base.density + row[1].base.density) / 2);
    size_axis(&stencil->upward, row->per_gap, diffusivity * row->base.density * row->per_thickness,
              diffusivity * row[1].base.density * row[1].per_thickness);
}

/* What diffusion would do to a resting profile. Subtracting it leaves the environment alone. */
INLINE double resting_diffusion(const Row *row, double below, double here, double above) {
    return (row->mixing_top * (above - here) - row[-1].mixing_top * (here - below)) *
           row->per_thickness;
}

INLINE vec centred(const vec q[6]) {
    return 37 * (q[3] + q[2]) + ((q[5] + q[0]) - 8 * (q[4] + q[1]));
}

INLINE vec upwinding(const vec q[6]) {
    return 10 * (q[3] - q[2]) + ((q[5] - q[0]) - 5 * (q[4] - q[1]));
}

/* STENCIL_SUM times the flux through the face between q[2] and q[3]. */
INLINE vec face_flux(const vec q[6], vec mass, double mixing) {
    return mass * centred(q) - magnitude(mass) * upwinding(q) - mixing * (q[3] - q[2]);
}

INLINE vec axis_convergence(const Axis *axis, const real *cell, Faces mass) {
    const ptrdiff_t *to = axis->offsets;
    const vec q[] = {load(cell + to[0]), load(cell + to[1]), load(cell + to[2]), load(cell),
                     load(cell + to[4]), load(cell + to[5]), load(cell + to[6])};
    return axis->per_width * (face_flux(q, mass.low, axis->mixing_low) -
                              face_flux(q + 1, mass.high, axis->mixing_high));
}

/* −∇·(ρ v q − ρ K ∇q). Working out each face twice is cheaper than storing it. */
INLINE vec convergence(const Stencil *stencil, const real *cell, const Flow *flow, bool box) {
    const vec in_slab = axis_convergence(&stencil->along, cell, flow->along) +
                        axis_convergence(&stencil->upward, cell, flow->upward);
    return box ? in_slab + axis_convergence(&stencil->across, cell, flow->across) : in_slab;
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

/* A direction is named by its momentum: ALONG, ACROSS or UPWARD. */
INLINE Axis axis_of(Stencil stencil, int direction) {
    if (direction == ALONG)
        return stencil.along;
    return direction == ACROSS ? stencil.across : stencil.upward;
}

INLINE real *component(const Vector *vector, int direction) {
    if (direction == ALONG)
        return vector->along;
    return direction == ACROSS ? vector->across : vector->upward;
}

/* For duals of tendencies that were divided by this depth. */
INLINE void scale_by_depth(Stencil *stencil, double depth) {
    stencil->along.per_width *= depth;
    stencil->across.per_width *= depth;
    stencil->upward.per_width *= depth;
}

/* How much the flux through each of the six faces changes with the cell's value. */
typedef struct {
    vec face[6];
} Influence;

INLINE Influence influence_of(const Axis *axis, const vec mass[6]) {
    return (Influence){{
        mass[0] - magnitude(mass[0]),
        5 * magnitude(mass[1]) - 8 * mass[1],
        37 * mass[2] - axis->mixing_low - 10 * magnitude(mass[2]),
        37 * mass[3] + axis->mixing_high + 10 * magnitude(mass[3]),
        -8 * mass[4] - 5 * magnitude(mass[4]),
        mass[5] + magnitude(mass[5]),
    }};
}

/* The dual of a cell's value, from those of the convergences around it. */
INLINE vec value_dual(const Axis *axis, const Influence *of, const real *d_convergence) {
    const ptrdiff_t *to = axis->offsets;
    const real *d = d_convergence;
    const vec t[] = {load(d + to[0]), load(d + to[1]), load(d + to[2]), load(d),
                     load(d + to[4]), load(d + to[5]), load(d + to[6])};
    const vec *face = of->face;
    const vec low = face[0] * (t[1] - t[0]) + face[1] * (t[2] - t[1]) + face[2] * (t[3] - t[2]);
    const vec high = face[3] * (t[4] - t[3]) + face[4] * (t[5] - t[4]) + face[5] * (t[6] - t[5]);
    return axis->per_width * (low + high);
}

/* The dual of the mass flux through a cell's high face. With no flux, the upwinding has a kink, and
 * this takes the mean of its two slopes. */
INLINE vec mass_dual(const Axis *axis, const real *cell, vec mass, const real *d_convergence) {
    const ptrdiff_t *to = axis->offsets;
    const vec q[] = {load(cell + to[1]), load(cell + to[2]), load(cell),
                     load(cell + to[4]), load(cell + to[5]), load(cell + to[6])};
    const vec sign = if_positive(mass, splat(1)) - if_positive(-mass, splat(1));
    const vec d_flux = axis->per_width * (load(d_convergence + to[4]) - load(d_convergence));
    return d_flux * (centred(q) - sign * upwinding(q));
}

INLINE void six_faces(const Axis *axis, const real *flux, vec mass[6]) {
    for (int face = 0; face < 6; face++)
        mass[face] = load(flux + (face == REACH ? 0 : axis->offsets[face]));
}

#endif
