/* Advection (Wicker and Skamarock 2002), and diffusion of second and fourth order, in flux form.
 *
 * A face's value is a centred mean, less an odd difference that leans it upwind. The wide stencil
 * of six cells is of fifth order. That of four is of third order, or fourth if it does not lean. */
#ifndef CLOUD_ADVECTION_H
#define CLOUD_ADVECTION_H

#include "model.h"

#define STENCIL_SUM 60.0 /* the common denominator of the stencil's weights */

/* Each form is compiled on its own. Only the plain wide one has no fourth-order diffusion. */
typedef enum { CENTRED, LEANING, WIDE, DAMPED_WIDE } Form;

INLINE bool is_wide(Form form) { return form >= WIDE; }

/* The mass fluxes through a control volume's low and high faces in one direction. */
typedef struct {
    vec low, high;
} Faces;

typedef struct {
    Faces along, across, upward;
} Flow;

/* One direction of a row of control volumes. */
typedef struct {
    ptrdiff_t offsets[2 * REACH + 1];
    Weights weights;
} Axis;

typedef struct {
    Axis along, across, upward;
} Stencil;

INLINE Axis strided_axis(ptrdiff_t stride) {
    return (Axis){
        .offsets = {-3 * stride, -2 * stride, -stride, 0, stride, 2 * stride, 3 * stride}};
}

INLINE Form form_of(const Model *model) {
    const Schemes *schemes = &model->setup.schemes;
    if (schemes->advection == UPWIND5)
        return schemes->numerical_diffusion ? DAMPED_WIDE : WIDE;
    return schemes->advection == UPWIND3 ? LEANING : CENTRED;
}

INLINE Stencil stencil_of(const Model *model, int slab) {
    Stencil stencil = {strided_axis(1), strided_axis(0), strided_axis(model->pitch)};
    for (int shift = -REACH; shift <= REACH; shift++)
        stencil.across.offsets[REACH + shift] = slab_offset(model, slab, shift);
    return stencil;
}

/* Horizontal faces are all alike. Saying so spares registers. */
INLINE Weights all_alike(const Weights *of) {
    const scalar mixing = of->mixing_low, damping = of->damping[0], far = STENCIL_SUM / 12;
    return (Weights){of->per_width, mixing, mixing, of->per_dual_width,
                     {damping, damping, damping, damping}, {far, far, far, far}};
}

/* Sizes the stencil for one kind of control volume on level k. */
INLINE void centre_on(Stencil *stencil, const Model *model, int k, int kind) {
    const Volume *volume = &model->volumes[kind][k];
    stencil->along.weights = all_alike(&volume->along);
    stencil->across.weights = all_alike(&volume->across);
    stencil->upward.weights = volume->upward;
}

/* What diffusion would do to a resting profile. Subtracting it leaves the environment alone. */
INLINE scalar resting_diffusion(const Row *row, scalar below, scalar here, scalar above) {
    return (row->mixing_top * (above - here) - row[-1].mixing_top * (here - below)) *
           row->per_thickness;
}

INLINE scalar resting_vapour_diffusion(const Row *row) {
    return resting_diffusion(row, row[-1].base.vapour, row->base.vapour, row[1].base.vapour);
}

INLINE vec centred(const vec q[6], scalar far, Form form) {
    if (is_wide(form))
        return 37 * (q[3] + q[2]) + ((q[5] + q[0]) - 8 * (q[4] + q[1]));
    return (30 + far) * (q[3] + q[2]) - far * (q[4] + q[1]);
}

/* A face's centred value or flux, less `amount` times the difference that leans it upwind. */
INLINE vec leaned(vec centre, vec amount, const vec q[6], Form form) {
    if (is_wide(form))
        return centre - amount * (10 * (q[3] - q[2]) + ((q[5] - q[0]) - 5 * (q[4] - q[1])));
    return form == LEANING ? centre - amount * (15 * (q[3] - q[2]) - 5 * (q[4] - q[1])) : centre;
}

/* STENCIL_SUM times the flux through the face between q[2] and q[3]. */
INLINE vec face_flux(const Axis *axis, const vec q[6], vec mass, bool high, Form form) {
    const Weights *weights = &axis->weights;
    const vec flux =
        leaned(mass * centred(q, weights->far[1 + high], form), magnitude(mass), q, form) -
        (high ? weights->mixing_high : weights->mixing_low) * (q[3] - q[2]);
    return form == WIDE ? flux : flux + weights->damping[1 + high] * (q[4] - q[1]);
}

INLINE vec axis_convergence(const Axis *axis, const real *cell, Faces mass, Form form) {
    const ptrdiff_t *to = axis->offsets;
    const vec q[] = {load(cell + to[0]), load(cell + to[1]), load(cell + to[2]), load(cell),
                     load(cell + to[4]), load(cell + to[5]), load(cell + to[6])};
    return axis->weights.per_width * (face_flux(axis, q, mass.low, false, form) -
                              face_flux(axis, q + 1, mass.high, true, form));
}

/* −∇·(ρ v q − ρ K ∇q). Working out each face twice is cheaper than storing it. */
INLINE vec convergence(const Stencil *stencil, const real *cell, const Flow *flow, bool box,
                       Form form) {
    const vec in_slab = axis_convergence(&stencil->along, cell, flow->along, form) +
                        axis_convergence(&stencil->upward, cell, flow->upward, form);
    return box ? in_slab + axis_convergence(&stencil->across, cell, flow->across, form) : in_slab;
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

/* How much the flux through each of the six faces changes with the cell's value. */
typedef struct {
    vec face[6];
} Influence;

INLINE Influence influence_of(const Axis *axis, const vec mass[6], Form form) {
    const Weights *weights = &axis->weights;
    const scalar *far = is_wide(form) ? (scalar[]){8, 7, 7, 8} : weights->far;
    const scalar near_lean = is_wide(form) ? 10 : 15;
    Influence of = {{
        mass[0] - magnitude(mass[0]),
        -far[0] * mass[1],
        (30 + far[1]) * mass[2] - weights->mixing_low,
        (30 + far[2]) * mass[3] + weights->mixing_high,
        -far[3] * mass[4],
        mass[5] + magnitude(mass[5]),
    }};
    if (form != CENTRED) {
        of.face[1] += 5 * magnitude(mass[1]);
        of.face[2] -= near_lean * magnitude(mass[2]);
        of.face[3] += near_lean * magnitude(mass[3]);
        of.face[4] -= 5 * magnitude(mass[4]);
    }
    if (form != WIDE) {
        of.face[1] += weights->damping[0];
        of.face[4] -= weights->damping[3];
    }
    return of;
}

/* The dual of a cell's value, from those of the convergences around it. */
INLINE vec value_dual(const Axis *axis, const Influence *of, const real *d_convergence, Form form) {
    const ptrdiff_t *to = axis->offsets;
    const real *d = d_convergence;
    const vec t[] = {load(d + to[0]), load(d + to[1]), load(d + to[2]), load(d),
                     load(d + to[4]), load(d + to[5]), load(d + to[6])};
    const vec *face = of->face;
    if (!is_wide(form))
        return axis->weights.per_dual_width * ((face[1] * (t[2] - t[1]) + face[2] * (t[3] - t[2])) +
                                  (face[3] * (t[4] - t[3]) + face[4] * (t[5] - t[4])));
    const vec low = face[0] * (t[1] - t[0]) + face[1] * (t[2] - t[1]) + face[2] * (t[3] - t[2]);
    const vec high = face[3] * (t[4] - t[3]) + face[4] * (t[5] - t[4]) + face[5] * (t[6] - t[5]);
    return axis->weights.per_dual_width * (low + high);
}

/* The dual of the mass flux through a cell's high face. With no flux, the upwinding has a kink, and
 * this takes the mean of its two slopes. */
INLINE vec mass_dual(const Axis *axis, const real *cell, vec mass, const real *d_convergence,
                     Form form) {
    const ptrdiff_t *to = axis->offsets;
    const vec q[] = {load(cell + to[1]), load(cell + to[2]), load(cell),
                     load(cell + to[4]), load(cell + to[5]), load(cell + to[6])};
    const vec sign = if_positive(mass, splat(1)) - if_positive(-mass, splat(1));
    const vec d_flux =
        axis->weights.per_dual_width * (load(d_convergence + to[4]) - load(d_convergence));
    return d_flux * leaned(centred(q, axis->weights.far[2], form), sign, q, form);
}

INLINE void six_faces(const Axis *axis, const real *flux, vec mass[6]) {
    for (int face = 0; face < 6; face++)
        mass[face] = load(flux + (face == REACH ? 0 : axis->offsets[face]));
}

#endif
