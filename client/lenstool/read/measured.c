/* Catalogues of measured magnifications, and of galaxies' velocity dispersions. */
#include "client/lenstool/read/measured.h"

#include "client/lenstool/catalogue/catalogue.h"

#define SAME_GALAXY 1.0 /* arcsec */
#define RELATION_SCATTER 0.15

static bool add_magnification(struct cluster *cluster, const struct catalogue_row *row,
                              struct fault *fault)
{
    struct lens_candle candle = {row->x, row->y, row->z, fabs(row->magnification), row->error};
    if (!(candle.z > cluster_front(cluster) && candle.z < 99))
        return fail(fault, FAULT_INVALID, "redshift %g is not that of a source behind the lens",
                    candle.z);
    if (!(candle.magnification > 0 && candle.error > 0))
        return fail(fault, FAULT_INVALID, "the magnification and its error must be above 0");
    return lens_model_append(&cluster->model, MODEL_MAGNIFICATIONS, &candle, 1) ||
           fail_memory(fault);
}

/* The less, the surer that a row means this halo. A potential may have been moved by a fit. */
static double doubt_of(const struct cluster *cluster, int index, const struct catalogue_row *row)
{
    const struct lens_model_halo *halo = lens_model_row(&cluster->model, MODEL_HALOS, index);
    double distance = hypot(halo->halo.x - row->x, halo->halo.y - row->y);
    bool named = row->id && strcmp(cluster_halo_label(cluster, index), row->id) == 0;
    if (named && (distance < SAME_GALAXY || (halo->group < 0 && halo->magnitude == 0)))
        return -1 / (1 + distance);
    return distance < SAME_GALAXY ? distance : INFINITY;
}

static bool add_dispersion(struct cluster *cluster, const struct catalogue_row *row,
                           struct fault *fault)
{
    double least = INFINITY, next = INFINITY;
    int found = 0;
    for (int h = 0; h < cluster->model.tables[MODEL_HALOS].count; h++) {
        double doubt = doubt_of(cluster, h, row);
        next = fmin(next, fmax(doubt, least));
        found = doubt < least ? h : found;
        least = fmin(least, doubt);
    }
    const struct lens_model_halo *halo = lens_model_row(&cluster->model, MODEL_HALOS, found);
    if (isinf(least))
        return fail(fault, FAULT_INVALID, "no halo lies within %g arcsec of this galaxy",
                    SAME_GALAXY);
    if (least >= 0 && next < 2 * least + 0.05)
        return fail(fault, FAULT_INVALID, "several halos lie here: give the row the id of one");
    if (lens_kind_of(halo->halo.profile) != LENS_KIND_dpie)
        return fail(fault, FAULT_UNSUPPORTED,
                    "a dispersion needs a dPIE with a cut radius, and this halo has profile %g",
                    halo->halo.profile);
    bool member = halo->group >= 0 || halo->magnitude != 0;
    struct lens_dispersion measured = {found, row->dispersion, row->error, row->aperture,
                                       isnan(row->scatter) ? member * RELATION_SCATTER
                                                           : row->scatter};
    if (!(measured.dispersion > 0 && measured.error > 0 && measured.aperture > 0) ||
        !lens_within(measured.scatter, 0, 10))
        return fail(fault, FAULT_INVALID,
                    "the dispersion, its error and the aperture must be above 0, and the scatter "
                    "from 0 to 10");
    return lens_model_append(&cluster->model, MODEL_DISPERSIONS, &measured, 1) ||
           fail_memory(fault);
}

static bool read_rows(struct cluster *cluster, const struct par *input, struct par_file file,
                      int kind, struct fault *fault)
{
    if (!file.line)
        return true;
    struct catalogue catalogue;
    struct catalogue_format format = {kind, false, cluster->reference, input->options};
    bool ok = catalogue_read_named(&catalogue, input, file, format, fault);
    const struct catalogue_row *rows = catalogue.rows.items;
    for (int i = 0; ok && i < catalogue.rows.count; i++)
        ok = (kind == OF_DISPERSIONS ? add_dispersion : add_magnification)(cluster, &rows[i],
                                                                           fault) ||
             par_blame(&catalogue, rows[i].line, fault);
    catalogue_close(&catalogue);
    return ok;
}

bool measured_read(struct cluster *cluster, const struct par *input, struct fault *fault)
{
    return read_rows(cluster, input, input->magnifications, OF_MAGNIFICATIONS, fault) &&
           read_rows(cluster, input, input->dispersions, OF_DISPERSIONS, fault);
}
