/* chires.dat: LENSTOOL's table of every image's chi-squared and offsets. */
#include "client/lenstool/write/writers.h"

#include "client/lenstool/write/atomic_file.h"

struct sums {
    double position, shape_x, shape_y, flux;
    double source2, image2; /* squared offsets */
    int count, lost;
};

/* From the barycentre that the image plane uses. */
static double source_offset2(const struct lens_resident *model, const struct chires *chires,
                             int image)
{
    int family = (int)model->images[image].family;
    double x = 0, y = 0, total = 0;
    for (int i = model->family_begin[family]; i < model->family_begin[family + 1]; i++) {
        double weight = model->weighted ? fabs(chires->source[i].magnification) + 1e-300 : 1;
        x += weight * (chires->source[image].x - chires->source[i].x);
        y += weight * (chires->source[image].y - chires->source[i].y);
        total += weight;
    }
    const struct lens_image_result *own = &chires->own[image];
    return chires->residuals ? own->dx * own->dx + own->dy * own->dy
                             : (x * x + y * y) / (total * total);
}

static struct sums of_image(const struct lens_resident *model, const struct chires *chires,
                            int image)
{
    const struct lens_image_result *found = &chires->image[image];
    struct sums sums = {.source2 = source_offset2(model, chires, image),
                        .image2 = found->dx * found->dx + found->dy * found->dy,
                        .count = 1,
                        .lost = found->flags == IMAGE_LOST};
    if (chires->residuals && model->measurements) {
        const double *r = chires->residuals + (size_t)image * RESIDUALS_OF_MEASURED;
        *(model->forme.fluxes ? &sums.flux : &sums.shape_x) =
            r[RESIDUAL_MISS_X] * r[RESIDUAL_MISS_X];
        sums.shape_y = r[RESIDUAL_MISS_Y] * r[RESIDUAL_MISS_Y];
        sums.flux += r[RESIDUAL_EXTRA] * r[RESIDUAL_EXTRA];
    }
    sums.position = fmax(chires->own[image].chi2 - sums.shape_x - sums.shape_y - sums.flux, 0);
    return sums;
}

static void add(struct sums *to, struct sums from)
{
    *to = (struct sums){to->position + from.position, to->shape_x + from.shape_x,
                        to->shape_y + from.shape_y,   to->flux + from.flux,
                        to->source2 + from.source2,   to->image2 + from.image2,
                        to->count + from.count,       to->lost + from.lost};
}

/* `found` is NULL for a row of sums. */
static void write_sums(FILE *file, struct sums sums, const struct lens_image_result *found)
{
    fprintf(file, " %7.2f %7.2f %7.2f %7.2f %7.3f %7.2f", sums.position, sums.shape_x, sums.shape_y,
            sums.flux, sqrt(sums.source2 / sums.count), sqrt(sums.image2 / sums.count));
    if (found)
        fprintf(file, " %7.2f %7.2f  %d\n", -found->dx, found->dy, sums.lost);
    else
        fprintf(file, "    N/A     N/A   %d\n", sums.lost);
}

static void write_start(FILE *file, const struct writing *writing, int image, int count)
{
    int family = (int)writing->model->images[image].family;
    const char *id = writing->cluster->labels[image].id;
    fprintf(file, "%2d %*s", family, lens_max(6 - (int)strlen(id), 0), "");
    writing_word(file, id);
    fprintf(file, " %5.3f %3d  ", lens_row_redshift(writing->model, writing->parameters, family),
            count);
}

bool chires_write(const struct writing *writing, const struct chires *chires, const char *path,
                  struct fault *fault)
{
    const struct lens_resident *model = writing->model;
    struct sums all = {0};
    struct atomic_file out;
    if (!atomic_file_open(&out, path, fault))
        return false;
    fputs("chi multiples\n N    ID    z   Narcs    chip    chix    chiy    chia   rmss     rmsi    "
          "dx      dy    nwarn\n",
          out.file);
    for (int family = 0; family < model->family_count; family++) {
        struct sums together = {0};
        for (int i = model->family_begin[family]; i < model->family_begin[family + 1]; i++) {
            struct sums sums = of_image(model, chires, i);
            write_start(out.file, writing, i, 1);
            write_sums(out.file, sums, &chires->image[i]);
            add(&together, sums);
        }
        write_start(out.file, writing, model->family_begin[family], together.count);
        write_sums(out.file, together, NULL);
        add(&all, together);
    }
    fprintf(out.file, "%-21s", "chimul");
    write_sums(out.file, all, NULL);
    fprintf(out.file, "\nchitot          %7.2f\nlog(Likelihood) %10.2f\n", chires->row.chi2,
            chires->row.log_likelihood);
    return atomic_file_commit(&out, fault);
}
