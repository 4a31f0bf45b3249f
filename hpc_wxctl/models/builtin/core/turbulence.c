/* Smagorinsky's (1963) eddy viscosity, with the stability functions of Brown, Derbyshire and Mason
 * (1994) and their neutral Prandtl number throughout:
 *
 *   ν = λ² √(S² − 16 N²) where N² < 0,   ν = λ² S (1 − 4 N² / S²)⁴ up to N² = S² / 4, else 0.
 *
 * Each wind, θ and water gains ∇·(ρ̄ ν ∇q), with ν / Pr for the last two. */
#include "model.h"

#define PRANDTL 0.7
#define UNSTABLE_GAIN 16.0
#define CRITICAL_RICHARDSON 0.25
#define LEAST_STRAIN 1.0e-6  /* S², in 1/s²; rounds the root at rest */
#define MOST_DIFFUSION 0.25  /* of ν Δt Σ 1/Δ² / Pr: half the limit of stability */
#define MOST_VISCOSITY 1.0e4 /* m²/s */

/* Strains are the three stretchings by direction, the three shears by the direction that they leave
 * out, and N². */
enum { SHEAR = 3, STRATIFICATION = 6, CENTRE = -1 };

/* A level's neighbours, by direction. */
typedef struct {
    ptrdiff_t low[UPWARD + 1], high[UPWARD + 1];
    scalar per_width[UPWARD + 1]; /* of the cell */
    scalar per_span[UPWARD + 1];  /* between its two neighbours' centres */
    ptrdiff_t first, end;
} Frame;

INLINE scalar per_vertical_span(const Row *row) {
    return 1 / (1 / row[-1].per_gap + 1 / row->per_gap);
}

INLINE Frame frame_of(const Model *model, int slab) {
    Frame frame = {.per_width = {[ALONG] = 1 / model->setup.spacing_along,
                                 [ACROSS] = 1 / model->setup.spacing_across}};
    EACH_DIRECTION(direction, true) {
        frame.low[direction] = neighbour(model, slab, direction, -1);
        frame.high[direction] = neighbour(model, slab, direction, 1);
        frame.per_span[direction] = frame.per_width[direction] / 2;
    }
    return frame;
}

INLINE void move_to(Frame *frame, const Model *model, int slab, int k) {
    frame->per_width[UPWARD] = model->rows[k].per_thickness;
    frame->per_span[UPWARD] = per_vertical_span(&model->rows[k]);
    frame->first = row_start(model, slab, k);
    frame->end = frame->first + model->setup.columns;
}

INLINE int shear_of(int wind, int direction) { return SHEAR + ACROSS + UPWARD - wind - direction; }

INLINE vec difference(const Frame *frame, const real *cell, int direction) {
    return load(cell + frame->high[direction]) - load(cell + frame->low[direction]);
}

INLINE scalar buoyancy_of(const Row *row) { return GRAVITY / row->base.theta; }

/* At the centre of the cell. */
INLINE void find_strains(const Model *model, const Frame *frame, const Row *row, ptrdiff_t at,
                         vec strain[STRAINS], bool box) {
    for (int each = 0; each < STRAINS; each++)
        strain[each] = splat(0);
    EACH_DIRECTION(wind, box) {
        const real *high = component(&model->velocity, wind) + at, *low = high + frame->low[wind];
        strain[wind - ALONG] = frame->per_width[wind] * (load(high) - load(low));
        EACH_DIRECTION(direction, box) if (direction != wind) {
            const vec both = difference(frame, high, direction) + difference(frame, low, direction);
            strain[shear_of(wind, direction)] += frame->per_span[direction] / 2 * both;
        }
    }
    strain[STRATIFICATION] =
        buoyancy_of(row) * frame->per_span[UPWARD] *
        (difference(frame, model->theta + at, UPWARD) + (row[1].base.theta - row[-1].base.theta));
}

/* ν / λ² is `rate` times the fourth power of `calm`. */
typedef struct {
    vec per_squared, rate, calm;
} Closure;

INLINE Closure closure_of(const vec strain[STRAINS]) {
    vec squared = splat(LEAST_STRAIN);
    for (int each = 0; each < SHEAR; each++)
        squared += 2 * strain[each] * strain[each] + strain[SHEAR + each] * strain[SHEAR + each];
    const vec stable = positive(strain[STRATIFICATION]), per_squared = 1 / squared;
    return (Closure){per_squared, root(squared + UNSTABLE_GAIN * (stable - strain[STRATIFICATION])),
                     positive(1 - (1 / CRITICAL_RICHARDSON) * stable * per_squared)};
}

INLINE bool mixes_upward(const Model *model) {
    return model->setup.schemes.turbulence == FULL_TURBULENCE;
}

INLINE scalar most_viscosity(const Model *model, const Frame *frame) {
    scalar curvature = 0;
    EACH_DIRECTION(direction, true) if (direction != UPWARD || mixes_upward(model))
        curvature += frame->per_width[direction] * frame->per_width[direction];
    return fmin(MOST_VISCOSITY, MOST_DIFFUSION * PRANDTL / (model->setup.time_step * curvature));
}

INLINE void find_viscosity(const Model *model, int slab, bool box) {
    Frame frame = frame_of(model, slab);
    for (int k = 0; k < model->setup.levels; k++) {
        const Row *row = &model->rows[k];
        move_to(&frame, model, slab, k);
        const scalar area = row->base.mixing_length * row->base.mixing_length;
        const vec most = splat(most_viscosity(model, &frame));
        for (ptrdiff_t at = frame.first; at < frame.end; at += LANES) {
            vec strain[STRAINS];
            find_strains(model, &frame, row, at, strain, box);
            const Closure closure = closure_of(strain);
            const vec calm = closure.calm * closure.calm;
            store(model->viscosity.centre + at, smaller(area * closure.rate * calm * calm, most));
        }
        wrap(model->viscosity.centre + frame.first, model->setup.columns);
    }
    mirror(model, model->viscosity.centre, slab);
}

void eddy_viscosity(const Model *model, const Sweep *sweep, int slab) {
    (void)sweep;
    if (is_box(model))
        find_viscosity(model, slab, true);
    else
        find_viscosity(model, slab, false);
}

/* From level -1, whose top is the ground, to the one above the lid. */
void stagger_viscosity(const Model *model, const Sweep *sweep, int slab) {
    const real *centre = model->viscosity.centre;
    const int columns = model->setup.columns;
    (void)sweep;
    EACH_DIRECTION(wind, is_box(model)) {
        real *face = component(&model->viscosity.face, wind);
        const ptrdiff_t next = neighbour(model, slab, wind, 1);
        for (int k = -1; k <= model->setup.levels; k++) {
            const ptrdiff_t first = row_start(model, slab, k);
            for (ptrdiff_t at = first; at < first + columns; at += LANES)
                store(face + at, 0.5 * (load(centre + at) + load(centre + at + next)));
            wrap(face + first, columns);
        }
    }
}

/* A field that is mixed. It lies where a wind does, or at the CENTRE. */
typedef struct {
    const real *value, *viscosity;
    int place;
    bool is_theta; /* which is a departure from the resting profile */
} Mixed;

INLINE Mixed mixed_wind(const Model *model, int wind) {
    return (Mixed){component(&model->velocity, wind), component(&model->viscosity.face, wind), wind,
                   false};
}

INLINE Mixed mixed_scalar(const Model *model, const real *value) {
    return (Mixed){value, model->viscosity.centre, CENTRE, value == model->theta};
}

/* For a row of control volumes: what takes the sum of two viscosities and the difference of two
 * values to a flux, times the face's area over the volume's base. */
typedef struct {
    scalar low[UPWARD + 1], high[UPWARD + 1];
    scalar rise_low, rise_high; /* of the resting profile */
    scalar per_depth;
} Conductance;

INLINE Conductance conductance_of(const Model *model, const Frame *frame, const Mixed *field,
                                  int k) {
    const Row *row = &model->rows[k];
    const bool on_top = field->place == UPWARD;
    const scalar half = field->place == CENTRE ? 0.5 / PRANDTL : 0.5;
    const scalar here = row->base.density, top = (here + row[1].base.density) / 2;
    Conductance c = {.per_depth = on_top ? row->per_gap : row->per_thickness};
    for (int direction = ALONG; direction < UPWARD; direction++)
        c.low[direction] = c.high[direction] = half * (on_top ? top : here) / c.per_depth *
                                               frame->per_width[direction] *
                                               frame->per_width[direction];
    if (mixes_upward(model)) {
        const scalar bottom = (row[-1].base.density + here) / 2;
        c.low[UPWARD] = half * (on_top ? here * row->per_thickness : bottom * row[-1].per_gap);
        c.high[UPWARD] =
            half * (on_top ? row[1].base.density * row[1].per_thickness : top * row->per_gap);
    }
    if (field->is_theta) {
        c.rise_low = row->base.theta - row[-1].base.theta;
        c.rise_high = row[1].base.theta - row->base.theta;
    }
    return c;
}

/* Σ over a volume's faces of its conductance, the sum of two viscosities and a difference. This is
 * symmetric, so it is its own adjoint. */
INLINE vec diffusion(const Frame *frame, const Conductance *c, const real *viscosity,
                     const real *value, bool resting, bool box) {
    vec sum = splat(0);
    EACH_DIRECTION(direction, box) {
        const ptrdiff_t low = frame->low[direction], high = frame->high[direction];
        vec below = load(value) - load(value + low), above = load(value + high) - load(value);
        if (resting && direction == UPWARD)
            below += c->rise_low, above += c->rise_high;
        sum += c->high[direction] * (load(viscosity) + load(viscosity + high)) * above -
               c->low[direction] * (load(viscosity) + load(viscosity + low)) * below;
    }
    return sum;
}

/* Adds the gain to `target`. With a stage, it is to a mixing ratio at that stage's end. */
INLINE void mix(const Model *model, Mixed field, real *target, const Stage *stage, int slab,
                bool box) {
    Frame frame = frame_of(model, slab);
    for (int k = 0; k < model->setup.levels - (field.place == UPWARD); k++) {
        move_to(&frame, model, slab, k);
        const Conductance c = conductance_of(model, &frame, &field, k);
        for (ptrdiff_t at = frame.first; at < frame.end; at += LANES) {
            vec gain = c.per_depth *
                       diffusion(&frame, &c, field.viscosity + at, field.value + at, true, box);
            if (stage)
                gain *= stage->length /
                        (model->rows[k].base.density + load(model->latest.density + at));
            add(target + at, gain);
        }
    }
}

static void mix_field(const Model *model, Mixed field, real *target, const Stage *stage, int slab) {
    if (is_box(model))
        mix(model, field, target, stage, slab, true);
    else
        mix(model, field, target, stage, slab, false);
}

void mix_air(const Model *model, const Sweep *sweep, int slab) {
    (void)sweep;
    mix_field(model, mixed_scalar(model, model->theta), model->heating, NULL, slab);
    EACH_DIRECTION(wind, is_box(model))
        mix_field(model, mixed_wind(model, wind), component(&model->force, wind), NULL, slab);
}

void mix_water(const Model *model, const Sweep *sweep, int slab) {
    for (int s = 0; s < species_of(model); s++) {
        real *next = model->water_next[s];
        mix_field(model, mixed_scalar(model, sweep->water[s]), next, sweep->stage, slab);
        wrap_slab(model, next, slab);
        mirror(model, next, slab);
    }
}

/* Adds to the duals of the field and its viscosity. The `first` with a viscosity sets that. */
INLINE void mix_adjoint(const Model *model, Mixed field, const real *d_gain, real *d_value,
                        real *d_viscosity, bool first, int slab, bool box) {
    Frame frame = frame_of(model, slab);
    const int lid = model->setup.levels - 1;
    for (int k = field.place == UPWARD ? -1 : 0; k <= lid; k++) {
        move_to(&frame, model, slab, k);
        Conductance c = conductance_of(model, &frame, &field, k);
        const bool at_wall = field.place == UPWARD && (k < 0 || k == lid);
        if (at_wall) /* where w is zero, and only the face towards the air counts */
            *(k < 0 ? &c.low[UPWARD] : &c.high[UPWARD]) = 0;
        for (ptrdiff_t at = frame.first; at < frame.end; at += LANES) {
            const real *value = field.value + at, *d = d_gain + at;
            vec sum = first ? splat(0) : load(d_viscosity + at);
            EACH_DIRECTION(direction, box) {
                const ptrdiff_t low = frame.low[direction], high = frame.high[direction];
                vec below = load(value) - load(value + low),
                    above = load(value + high) - load(value);
                if (direction == UPWARD)
                    below += c.rise_low, above += c.rise_high;
                sum -= c.high[direction] * above * (load(d + high) - load(d)) +
                       c.low[direction] * below * (load(d) - load(d + low));
            }
            store(d_viscosity + at, sum);
            if (!at_wall)
                add(d_value + at, diffusion(&frame, &c, field.viscosity + at, d, false, box));
        }
    }
}

static void mix_field_adjoint(const Model *model, Mixed field, const real *d_gain, real *d_value,
                              real *d_viscosity, bool first, int slab) {
    if (is_box(model))
        mix_adjoint(model, field, d_gain, d_value, d_viscosity, first, slab, true);
    else
        mix_adjoint(model, field, d_gain, d_value, d_viscosity, first, slab, false);
}

void mixing_adjoint(const Model *model, const Sweep *sweep, int slab) {
    const Dual *d = &model->dual;
    mix_field_adjoint(model, mixed_scalar(model, model->theta), d->heating, d->theta,
                      d->viscosity.centre, true, slab);
    for (int s = 0; s < species_of(model); s++)
        mix_field_adjoint(model, mixed_scalar(model, sweep->water[s]), d->gain[s],
                          d->latest.water[s], d->viscosity.centre, false, slab);
    EACH_DIRECTION(wind, is_box(model))
        mix_field_adjoint(model, mixed_wind(model, wind), component(&d->force, wind),
                          component(&d->velocity, wind), component(&d->viscosity.face, wind), true,
                          slab);
    wrap_slab(model, d->viscosity.face.along, slab);
}

INLINE void find_viscosity_adjoint(const Model *model, int slab, bool box) {
    const Dual *dual = &model->dual;
    const int lid = model->setup.levels - 1;
    Frame frame = frame_of(model, slab);
    for (int k = 0; k <= lid; k++) {
        const Row *row = &model->rows[k];
        move_to(&frame, model, slab, k);
        const scalar area = row->base.mixing_length * row->base.mixing_length;
        const vec most = splat(most_viscosity(model, &frame));
        for (ptrdiff_t at = frame.first; at < frame.end; at += LANES) {
            vec d_viscosity = load(dual->viscosity.centre + at), strain[STRAINS];
            EACH_DIRECTION(wind, box) { /* at the ground and lid, a face has this cell's alone */
                const real *d_face = component(&dual->viscosity.face, wind) + at;
                const scalar high = wind == UPWARD && k == lid ? 1 : 0.5;
                const scalar low = wind == UPWARD && k == 0 ? 1 : 0.5;
                d_viscosity += high * load(d_face) + low * load(d_face + frame.low[wind]);
            }
            find_strains(model, &frame, row, at, strain, box);
            const Closure c = closure_of(strain);
            const vec d_product =
                area * c.calm * c.calm * c.calm *
                where_above(most, load(model->viscosity.centre + at), d_viscosity, splat(0));
            const vec d_radicand = d_product * c.calm / (2 * c.rate);
            const vec d_stable = -(4 / CRITICAL_RICHARDSON) * d_product * c.rate * c.per_squared;
            const vec d_squared =
                d_radicand - d_stable * positive(strain[STRATIFICATION]) * c.per_squared;
            for (int each = 0; each < STRATIFICATION; each++)
                store(dual->strain[each] + at,
                      (each < SHEAR ? 4.0 : 2.0) * d_squared * strain[each]);
            store(dual->strain[STRATIFICATION] + at,
                  buoyancy_of(row) * where_above(strain[STRATIFICATION], splat(0), d_stable,
                                                 -UNSTABLE_GAIN * d_radicand));
        }
    }
    for (int each = 0; each < STRAINS; each++) {
        wrap_slab(model, dual->strain[each], slab);
        mirror(model, dual->strain[each], slab);
    }
}

void eddy_viscosity_adjoint(const Model *model, const Sweep *sweep, int slab) {
    (void)sweep;
    if (is_box(model))
        find_viscosity_adjoint(model, slab, true);
    else
        find_viscosity_adjoint(model, slab, false);
}

/* The transpose of a centred derivative, whose factors are those of the two neighbours. */
INLINE vec derivative_adjoint(const Frame *frame, const scalar spans[2], const real *d,
                              int direction) {
    if (direction != UPWARD)
        return -frame->per_span[direction] * difference(frame, d, direction);
    return spans[0] * load(d + frame->low[UPWARD]) - spans[1] * load(d + frame->high[UPWARD]);
}

INLINE void find_strains_adjoint(const Model *model, int slab, bool box) {
    const Dual *dual = &model->dual;
    const int lid = model->setup.levels - 1;
    Frame frame = frame_of(model, slab);
    for (int k = 0; k <= lid; k++) {
        const Row *row = &model->rows[k];
        move_to(&frame, model, slab, k);
        /* A level beside the ground or lid is its own neighbour, on the other side. */
        const scalar spans[] = {k ? per_vertical_span(row - 1) : -frame.per_span[UPWARD],
                                k < lid ? per_vertical_span(row + 1) : -frame.per_span[UPWARD]};
        for (ptrdiff_t at = frame.first; at < frame.end; at += LANES) {
            add(dual->theta + at,
                derivative_adjoint(&frame, spans, dual->strain[STRATIFICATION] + at, UPWARD));
            EACH_DIRECTION(wind, box) if (wind != UPWARD || k < lid) {
                const ptrdiff_t next = frame.high[wind];
                const real *d_stretch = dual->strain[wind - ALONG] + at;
                const scalar beyond = wind == UPWARD ? row[1].per_thickness : frame.per_width[wind];
                vec sum = frame.per_width[wind] * load(d_stretch) - beyond * load(d_stretch + next);
                EACH_DIRECTION(direction, box) if (direction != wind) {
                    const real *d = dual->strain[shear_of(wind, direction)] + at;
                    sum += 0.5 * (derivative_adjoint(&frame, spans, d, direction) +
                                  derivative_adjoint(&frame, spans, d + next, direction));
                }
                add(component(&dual->velocity, wind) + at, sum);
            }
        }
    }
    wrap_slab(model, dual->velocity.along, slab);
}

void strain_adjoint(const Model *model, const Sweep *sweep, int slab) {
    (void)sweep;
    if (is_box(model))
        find_strains_adjoint(model, slab, true);
    else
        find_strains_adjoint(model, slab, false);
}
