/* Cloud that turns to rain by itself: above a threshold (Kessler 1969), or after Berry (1968),
 *
 *   dm/dt = −m² / (60 (5 + 0.0366 N / (D m))),   D = 0.146 − 0.05964 ln(N / 2000),
 *
 * for m g/m³ of cloud in N droplets per cm³, whose dispersion D is that of Tomita (2008). */
#ifndef CLOUD_AUTOCONVERSION_H
#define CLOUD_AUTOCONVERSION_H

#include "condensation.h"

#define KESSLER_RATE 1.0e-3
#define KESSLER_THRESHOLD 1.0e-3
#define KESSLER_SPREAD 5.0e-4

#define BERRY_TIME 300.0 /* s, for 1 g/m³ of large droplets */
#define BERRY_CROWDING (0.0366 / 5)
#define CONTINENTAL_DROPLETS 2000.0
#define CONTINENTAL_DISPERSION 0.146
#define DISPERSION_SLOPE 0.05964

/* In one step, Berry's law takes the share `rate` r² / (r + `knee`) of a mixing ratio r. */
typedef struct {
    bool berry;
    scalar rate, knee;
} Autoconversion;

INLINE Autoconversion autoconversion_of(const Model *model, const Row *row) {
    const scalar step = model->setup.time_step, droplets = model->setup.schemes.droplets;
    if (!droplets)
        return (Autoconversion){false, KESSLER_RATE * step, 0};
    const scalar grams = row->base.density / TYPICAL_RAIN;
    const scalar dispersion =
        CONTINENTAL_DISPERSION - DISPERSION_SLOPE * log(droplets / CONTINENTAL_DROPLETS);
    return (Autoconversion){true, step * grams / BERRY_TIME,
                            BERRY_CROWDING * droplets / (dispersion * grams)};
}

/* `cloud` is not negative. Berry's share s is taken as s / (1 + s), so that some is always left. */
INLINE vec autoconverted(Autoconversion law, vec cloud) {
    if (!law.berry)
        return law.rate * ramp(cloud - KESSLER_THRESHOLD, splat(KESSLER_SPREAD));
    const vec taken = law.rate * cloud * cloud;
    return cloud * taken / (cloud + law.knee + taken);
}

INLINE vec autoconversion_slope(Autoconversion law, vec cloud) {
    if (!law.berry)
        return law.rate * ramp_slope(cloud - KESSLER_THRESHOLD, splat(KESSLER_SPREAD));
    const vec taken = law.rate * cloud * cloud, per_all = 1 / (cloud + law.knee + taken);
    return taken * per_all * (3 - (cloud + 2 * taken) * per_all);
}

#endif
