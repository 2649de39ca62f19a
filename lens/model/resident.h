/* A model compiled for evaluation: one block of memory, which a device can hold as it is, and the
 * functions that turn a vector of parameters into halos and efficiencies.
 */
#ifndef LENS_MODEL_RESIDENT_H
#define LENS_MODEL_RESIDENT_H

#include "lens/halos/table.h"
#include "lens/maps/map.h"
#include "lens/model/model.h"

/* Each kind of halo starts at a multiple of this in a row's table, so that vectors never mix. */
enum { LENS_SLOT_ALIGN = 16 };

struct lens_resident {
    uint64_t serial;
    void *block; /* every array below lies in it */
    size_t bytes;
    /* The cells of the tables that parameters can drive, end to end, and for each its parameter. */
    const double *cells;
    const int *drivers; /* -1 for a fixed cell */
    int first_cell[MODEL_FAMILIES + 1];
    const double *fixed_efficiencies; /* by family; 0 where it changes from row to row */
    const struct lens_image *images;
    const int *family_begin; /* one more than there are families */
    const int *halo_of_slot; /* -1 for padding */
    int slot_begin[LENS_KINDS + 1];
    int slot_end[LENS_KINDS]; /* before the padding */
    int halo_count, family_count, image_count, parameter_count;
    double z_lens;
    double kpc_per_arcsec, hubble_rate; /* at the lens, in the model's stated cosmology */
    double anchor_x, anchor_y;          /* the origin of single precision */
    double cost;                        /* of all halos at one point, in SIE pairs */
    bool weighted;
};

/* Checks the model first. NULL on failure. */
struct lens_resident *lens_resident_new(const struct lens_model *source, struct fault *fault);
void lens_resident_destroy(struct lens_resident *model);

/* The same model, with its block copied to `block`. */
struct lens_resident lens_resident_moved(const struct lens_resident *model, void *block);

/* Fills model->halo_count halos. With no `parameters`, every cell has its stated value. */
bool lens_resident_halos(const struct lens_resident *model, const double *parameters,
                         struct lens_halo *halos, struct fault *fault);

LENS_FN double lens_cell(const struct lens_resident *model, const double *parameters, int cell)
{
    int driver = model->drivers[cell];
    return driver < 0 || !parameters ? model->cells[cell] : parameters[driver];
}

LENS_FN void lens_apply_scaling(const struct lens_group *group, double magnitude,
                                struct lens_halo *halo)
{
    double log_light = 0.92103403719761827 * (group->mag0 - magnitude); /* 0.4 ln 10 */
    double root_light = exp(log_light / 2);
    /* The usual slopes spare two exponentials. */
    halo->v_disp =
        group->sigma * (group->vdslope == 4 ? sqrt(root_light) : exp(log_light / group->vdslope));
    halo->cut = group->cut * (group->slope == 4 ? root_light : exp(2 * log_light / group->slope));
    halo->core = group->core * root_light;
}

LENS_FN struct lens_group lens_row_group(const struct lens_resident *model,
                                         const double *parameters, int index)
{
    int at = model->first_cell[MODEL_GROUPS] + index * GROUP_COLUMNS;
    struct lens_group group = {lens_cell(model, parameters, at + GROUP_SIGMA),
                               lens_cell(model, parameters, at + GROUP_CUT),
                               lens_cell(model, parameters, at + GROUP_CORE),
                               lens_cell(model, parameters, at + GROUP_SLOPE),
                               lens_cell(model, parameters, at + GROUP_VDSLOPE),
                               model->cells[at + GROUP_MAG0]};
    return group;
}

LENS_FN struct lens_cosmology lens_row_cosmology(const struct lens_resident *model,
                                                 const double *parameters)
{
    struct lens_cosmology cosmology = {model->cells[COSMO_H0],
                                       lens_cell(model, parameters, COSMO_OMEGA_M),
                                       lens_cell(model, parameters, COSMO_OMEGA_X),
                                       lens_cell(model, parameters, COSMO_W0),
                                       lens_cell(model, parameters, COSMO_WA),
                                       model->cells[COSMO_FLAT]};
    return cosmology;
}

LENS_FN double lens_row_redshift(const struct lens_resident *model, const double *parameters,
                                 int family)
{
    return lens_cell(model, parameters, model->first_cell[MODEL_FAMILIES] + family);
}

/* 200 times the critical density gives G m200 = 100 H^2 r200^3, and v_disp^2 is 8/3 G rho_s r_s^2.
 */
LENS_FN void lens_apply_concentration(const struct lens_resident *model, double c, double m200,
                                      struct lens_halo *halo)
{
    const double gravity = 4.300917e-6; /* kpc (km/s)^2 per solar mass */
    double h2 = model->hubble_rate * model->hubble_rate;
    double r200 = m200 != 0 ? cbrt(gravity * m200 / (100 * h2)) : halo->cut * model->kpc_per_arcsec;
    halo->core = r200 / c / model->kpc_per_arcsec;
    halo->v_disp = r200 * sqrt(200 / (3 * LENS_PI) * h2 * c / (log1p(c) - c / (1 + c)));
}

/* The result may be unphysical. */
LENS_FN struct lens_halo lens_row_halo(const struct lens_resident *model, const double *parameters,
                                       int index)
{
    int at = model->first_cell[MODEL_HALOS] + index * MODEL_HALO_COLUMNS;
    struct lens_halo halo = {model->cells[at + HALO_PROFILE],
                             lens_cell(model, parameters, at + HALO_X),
                             lens_cell(model, parameters, at + HALO_Y),
                             lens_cell(model, parameters, at + HALO_ELLIPTICITY),
                             lens_cell(model, parameters, at + HALO_ANGLE),
                             lens_cell(model, parameters, at + HALO_CORE),
                             lens_cell(model, parameters, at + HALO_CUT),
                             lens_cell(model, parameters, at + HALO_V_DISP),
                             lens_cell(model, parameters, at + HALO_GAMMA),
                             lens_cell(model, parameters, at + HALO_KAPPA)};
    int group = (int)model->cells[at + HALO_GROUP];
    double concentration = lens_cell(model, parameters, at + HALO_CONCENTRATION);
    if (group >= 0) {
        struct lens_group relation = lens_row_group(model, parameters, group);
        lens_apply_scaling(&relation, model->cells[at + HALO_MAGNITUDE], &halo);
    } else if (concentration != 0 && lens_kind_of(halo.profile) == LENS_KIND_nfw) {
        lens_apply_concentration(model, concentration, lens_cell(model, parameters, at + HALO_M200),
                                 &halo);
    }
    return halo;
}

/* Prepares a slot of a row's table; false if its halo is unphysical. Padding is a harmless halo of
 * the slot's kind, of no strength. */
LENS_FN bool lens_row_store(const struct lens_resident *model, const double *parameters, int slot,
                            struct lens_table table)
{
    int last = slot;
    while (model->halo_of_slot[last] < 0)
        last--;
    int index = model->halo_of_slot[last];
    struct lens_halo halo = {0, 0, 0, 0, 0, 1, 2, 0, 0, 0};
    halo.profile = model->cells[model->first_cell[MODEL_HALOS] + index * MODEL_HALO_COLUMNS];
    if (last == slot)
        halo = lens_row_halo(model, parameters, index);
    if (lens_halo_bad_column(&halo) >= 0)
        return false;
    lens_table_store(table, slot, &halo);
    return true;
}

/* D_LS / D_OS of a source, or 0 if its redshift or the cosmology is unphysical. */
LENS_FN double lens_row_efficiency_at(const struct lens_resident *model, const double *parameters,
                                      double z)
{
    struct lens_cosmology cosmology = lens_row_cosmology(model, parameters);
    if (!(z > model->z_lens && z <= LENS_MAX_REDSHIFT) || !lens_cosmology_in_range(&cosmology))
        return 0;
    double k = lens_efficiency(&cosmology, lens_comoving(&cosmology, model->z_lens), z);
    return k > 0 && k <= LENS_MAX_EFFICIENCY ? k : 0;
}

LENS_FN double lens_row_efficiency(const struct lens_resident *model, const double *parameters,
                                   int family)
{
    if (model->fixed_efficiencies[family] > 0)
        return model->fixed_efficiencies[family];
    return lens_row_efficiency_at(model, parameters, lens_row_redshift(model, parameters, family));
}

#endif
