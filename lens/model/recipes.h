/* From masses, concentrations and light to the angles and velocities that the formulas take. */
#ifndef LENS_MODEL_RECIPES_H
#define LENS_MODEL_RECIPES_H

#include "lens/halos/term.h"
#include "lens/model/model.h"

#define LENS_GRAVITY 4.300917e-6   /* kpc (km/s)^2 per solar mass */
#define LENS_GRAM_PER_CM2 4.7885e9 /* solar masses per kpc^2 */

/* The values of a member of magnitude mag0: km/s and arcsec. */
struct lens_group {
    lens_number sigma, cut, core, slope, vdslope, mag0;
};

LENS_FN lens_number lens_log_light(const struct lens_group *group, double magnitude)
{
    return 0.92103403719761827 * (group->mag0 - magnitude); /* 0.4 ln 10 */
}

LENS_FN void lens_apply_scaling(const struct lens_group *group, double magnitude,
                                struct lens_halo *halo)
{
    lens_number log_light = lens_log_light(group, magnitude);
    lens_number root_light = exp(log_light / 2);
    /* The usual slopes spare two exponentials. */
    halo->v_disp =
        group->sigma *
        (lens_stays_at(group->vdslope, 4) ? sqrt(root_light) : exp(log_light / group->vdslope));
    halo->cut = group->cut *
                (lens_stays_at(group->slope, 4) ? root_light : exp(2 * log_light / group->slope));
    halo->core = group->core * root_light;
}

/* The critical density at an efficiency of 1, in solar masses per arcsec^2. */
LENS_FN double lens_critical_density(double kpc_per_arcsec)
{
    return LENS_LIGHT_KM_S * LENS_LIGHT_KM_S / (4 * LENS_PI * LENS_GRAVITY) * LENS_ARCSEC *
           kpc_per_arcsec;
}

/* The convergence of a unit of a sheet's or a Sersic halo's amount, or a point's squared Einstein
 * radius. LENSTOOL gives a sheet half of the convergence that its density implies. */
LENS_FN double lens_amount_unit(int kind, double kpc_per_arcsec)
{
    double area = kpc_per_arcsec * kpc_per_arcsec;
    double mass = kind == LENS_KIND_point   ? 1e12 / LENS_PI
                  : kind == LENS_KIND_sheet ? LENS_GRAM_PER_CM2 * area / 2
                                            : 1e8 * area;
    return mass / lens_critical_density(kpc_per_arcsec);
}

/* 200 times the critical density gives G m200 = 100 H^2 r200^3, and v_disp^2 is 8/3 G rho_s r_s^2.
 */
LENS_FN void lens_apply_nfw(const struct lens_plane *plane, int recipe, lens_number c,
                            lens_number m200, struct lens_halo *halo)
{
    double h2 = plane->hubble_rate * plane->hubble_rate, kpc = plane->kpc_per_arcsec;
    lens_number r200 = m200 != 0 ? cbrt(LENS_GRAVITY * m200 / (100 * h2)) : halo->cut * kpc;
    if (recipe == RECIPE_CONCENTRATION_RADIUS)
        r200 = c * halo->core * kpc;
    else if (recipe == RECIPE_RADIUS_MASS)
        c = r200 / (halo->core * kpc);
    else if (recipe == RECIPE_MASS)
        c = exp(0.830 * log(10.0) - 0.098 * log(m200 / 1e12));
    halo->core = r200 / c / kpc;
    halo->v_disp = r200 * sqrt(200 / (3 * LENS_PI) * h2 * c / (log1p(c) - c / (1 + c)));
}

/* The result may be unphysical. */
LENS_FN void lens_apply_recipe(const struct lens_plane *plane, int recipe, lens_number c,
                               lens_number m200, struct lens_halo *halo)
{
    if (recipe == RECIPE_STATED && c == 0)
        return;
    int kind = lens_kind_of(lens_value(halo->profile));
    if (recipe == RECIPE_AMOUNT && kind == LENS_KIND_point)
        halo->core = sqrt(m200 * lens_amount_unit(kind, plane->kpc_per_arcsec));
    else if (recipe == RECIPE_AMOUNT)
        halo->kappa = m200 * lens_amount_unit(kind, plane->kpc_per_arcsec);
    else if (kind == LENS_KIND_nfw || kind == LENS_KIND_gnfw)
        lens_apply_nfw(plane, recipe, c, m200, halo);
}

#endif
