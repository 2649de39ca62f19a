/* Other people's images, and the headers of our maps. */
#include "client/lib/study.h"

lensd_image *lensd_image_open(const lensd_model *model, const char *path,
                              const lensd_read_options *options, lensd_error *error)
{
    struct fault fault;
    lensd_read_options known;
    lensd_image *image = calloc(1, sizeof *image);
    bool ok =
        (image || fail_memory(&fault)) && import_options(&known, sizeof known, options, &fault) &&
        sky_image_open(&image->sky, path, model->cluster.reference,
                       &(struct cluster_options){.warn = known.warn, .user = known.user}, &fault);
    if (!ok) {
        lensd_image_close(image);
        export_fault(&fault, error);
        return NULL;
    }
    const struct sky_image *sky = &image->sky;
    image->pixels =
        (lensd_pixels){sky->grid.nx,
                       sky->grid.ny,
                       {sky->grid.xmin, sky->grid.xmax, sky->grid.ymin, sky->grid.ymax}};
    memcpy(image->pixels.steps, sky->steps, sizeof sky->steps);
    return image;
}

void lensd_image_close(lensd_image *image)
{
    if (image)
        sky_image_close(&image->sky);
    free(image);
}

const lensd_pixels *lensd_image_pixels(const lensd_image *image)
{
    return &image->pixels;
}

int lensd_image_place(void *image, const lensd_band *band, double *xy)
{
    return !sky_image_place(
        &((const lensd_image *)image)->sky,
        (struct lens_window){band->row, band->rows, band->column, band->columns}, xy);
}

static bool has_free_field(const lensd_model *model)
{
    for (int h = 0; h < model->resident->halo_count; h++)
        if (lens_kind_of(LENS_ROW_OF(model->resident, MODEL_HALOS, struct lens_model_halo, h)
                             ->halo.profile) == LENS_KIND_plummer)
            return true;
    return false;
}

/* A map of a chain alone is its median, and so are the values that describe it. */
static double *median_parameters(struct study *study)
{
    size_t width = (size_t)study->sampled->parts.parameter_count;
    double *medians = study_alloc(study, width + study->rows, sizeof *medians);
    for (size_t p = 0; medians && p < width; p++) {
        for (int row = 0; row < study->samples; row++)
            medians[width + row] = study_parameters(study, row)[p];
        medians[p] = study_interval(study, medians + width, false).value;
    }
    return medians;
}

static void describe_model(struct header *header, const lensd_model *model,
                           const double *parameters, double z)
{
    struct lens_cosmology c = lens_row_cosmology(model->resident, parameters);
    lensd_error unused;
    double efficiency;
    header_text(header, "CREATOR", "lensd " LENSD_VERSION_STRING, NULL);
    if (model->parts.z_lens > 0)
        header_number(header, "ZLENS", model->parts.z_lens, "redshift of the lens");
    if (model->parts.planes > 1)
        header_number(header, "NPLANES", model->parts.planes, "lens planes; ZLENS is the main one");
    if (has_free_field(model))
        header_text(header, "FLEXIBLE", LENSD_FLEXIBLE_REMARK, NULL);
    if (z > 0)
        header_number(header, "ZSOURCE", z, "redshift of the source");
    if (z > 0 && lensd_model_efficiency(model, parameters, z, &efficiency, &unused) == LENSD_OK)
        header_number(header, "DLSDOS", efficiency, "D_LS / D_OS");
    header_number(header, "H0", c.h0, "[km/s/Mpc] the cosmology of the pixels");
    header_number(header, "OMEGAM", c.omega_m, NULL);
    header_number(header, "OMEGAX", c.flat != 0 ? 1 - c.omega_m : c.omega_x, NULL);
    header_number(header, "W0", c.w0, NULL);
    header_number(header, "WA", c.wa, NULL);
}

char *lensd_map_header(const lensd_study *study, const lensd_quantity_map *map,
                       const lensd_image *like, lensd_error *error)
{
    struct study own;
    struct header header;
    lensd_quantity_map known;
    if (!study_begin(&own, NULL, study, error) ||
        !(import_options(&known, sizeof known, map, &own.fault) || study_refuse(&own)))
        return NULL;
    double *medians = own.rows == own.samples ? median_parameters(&own) : NULL;
    struct lens_grid grid = {known.nx,       known.ny,       known.field[0],
                             known.field[1], known.field[2], known.field[3]};
    header_open(&header);
    describe_model(&header, own.model, medians ? medians : own.central,
                   known.kind == LENSD_MASS ? 0 : known.z);
    if (own.samples > 0)
        header_number(&header, "NSAMPLES", own.samples, "samples of the chain");
    if (like)
        sky_image_describe(&like->sky,

                           known.kind == LENSD_DEFLECTION, &header);
    else if (known.nx > 0)
        header_coordinates(&header, &grid, own.model->cluster.reference,
                           known.kind == LENSD_DEFLECTION);
    char *cards = header_finish(&header);
    if (cards)
        cards[strlen(cards) - 80] = '\0';
    else
        study_fail(&own, FAULT_FILE, "the header cannot be made (CFITSIO %d)", header.status);
    header_close(&header);
    free(medians);
    return cards;
}
