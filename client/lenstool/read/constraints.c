#include "client/lenstool/read/constraints.h"

#include "client/lenstool/read/assembly.h"

#include <stdio.h>

#define DEFAULT_SIGMA 0.2

static double middle_of(struct prior prior)
{
    return prior.kind == PRIOR_UNIFORM ? (prior.a + prior.b) / 2 : prior.a;
}

static bool choose_sigma(const struct cluster *cluster, const struct par *input,
                         const struct par *best, const struct catalogue *catalogue,
                         const struct catalogue_row *row, double *sigma, struct fault *fault)
{
    const struct par *par = best && best->sigma.line && input->sigma.kind ? best : input;
    int errors = lens_forme_of(cluster->forme).errors;
    *sigma = input->options->sigma;
    if (errors != ERRORS_SHARED && !(row->a > 0 && row->b > 0) &&
        (*sigma == 0 || errors != ERRORS_ROUND))
        return par_fail(catalogue, row->line, fault, FAULT_INVALID,
                        "forme %d needs a and b above 0", cluster->forme);
    if (*sigma == 0 && errors != ERRORS_SHARED)
        *sigma = sqrt(row->a * row->b);
    else if (*sigma == 0)
        *sigma = par->sigma.kind && par->start_sigma.line ? par->start_sigma.value
                 : par->sigma.line                        ? middle_of(par->sigma)
                                                          : DEFAULT_SIGMA;
    return *sigma > 0 || par_fail(par, par->sigma.line, fault, FAULT_INVALID,
                                  "sigposArcsec is %g, but must be above 0", *sigma);
}

static bool measure(int forme, const struct catalogue *catalogue, const struct catalogue_row *row,
                    struct lens_measurement *measured, struct fault *fault)
{
    struct lens_forme wanted = lens_forme_of(forme);
    bool has_shape = row->a > 0 && row->b > 0;
    bool needs_angle = wanted.shapes || wanted.errors == ERRORS_ELLIPSE;
    *measured = (struct lens_measurement){1, 1, .weight = isnan(row->weight) ? 1 : row->weight};
    if (has_shape)
        *measured = (struct lens_measurement){row->a, row->b, isnan(row->angle) ? 0 : row->angle,
                                              .weight = measured->weight};
    if (needs_angle && (!has_shape || (isnan(row->angle) && row->a != row->b)))
        par_warn(catalogue, row->line,
                 "forme %d needs this image's shape; what is missing is taken as round, at angle 0",
                 forme);
    if (fabs(row->magnitude) < 50 && row->magnitude != 0)
        measured->flux = pow(10, -0.4 * row->magnitude);
    else if (wanted.fluxes)
        par_warn(catalogue, row->line, "the magnitude is %g, so this image's flux is left out",
                 row->magnitude);
    return measured->weight > 0 ||
           par_fail(catalogue, row->line, fault, FAULT_INVALID,
                    "the weight is %g, but must be above 0", measured->weight);
}

bool constraints_add_image(struct cluster *cluster, const struct par *input, const struct par *best,
                           const struct catalogue *catalogue, const struct catalogue_row *row,
                           int family, struct fault *fault)
{
    struct lens_image image = {family, row->x, row->y, 0};
    struct lens_measurement measured;
    struct catalogue_row own = *row;
    bool takes_errors = lens_forme_of(cluster->forme).errors != ERRORS_SHARED;
    if (takes_errors && row->error > 0)
        own.a = own.b = row->error;
    if (catalogue->has_errors && !takes_errors && row == catalogue->rows.items)
        par_warn(catalogue, row->line,
                 "the column of errors is ignored under forme %d: forme -10 takes each image's "
                 "error from it",
                 cluster->forme);
    row = &own;
    if (!choose_sigma(cluster, input, best, catalogue, row, &image.sigma, fault) ||
        !measure(cluster->forme, catalogue, row, &measured, fault))
        return false;
    return (lens_model_append(&cluster->model, MODEL_IMAGES, &image, 1) &&
            lens_model_append(&cluster->model, MODEL_MEASUREMENTS, &measured, 1)) ||
           fail_memory(fault);
}

int constraints_find_critic(const struct par *input, const char *id)
{
    double index;
    bool named = strncasecmp(id, "cl", 2) == 0 && text_is_number(id + 2, &index);
    return named && lens_is_index(index, input->critics.count) ? (int)index : -1;
}

/* The last z_m_limit that names a critic, or none. */
static struct prior critic_limit(const struct par *par, const struct par *input, int critic)
{
    const struct par_redshift *limits = par->redshifts.items;
    for (int i = par->redshifts.count - 1; i >= 0; i--)
        if (constraints_find_critic(input, limits[i].ids) == critic)
            return limits[i].prior;
    return (struct prior){0};
}

static bool add_critic(struct cluster *cluster, const struct par *input, const struct par *best,
                       int index, double z_front, struct fault *fault)
{
    struct par_critic item = ((struct par_critic *)input->critics.items)[index];
    struct prior prior = critic_limit(input, input, index);
    if (best && critic_limit(best, input, index).line)
        prior = critic_limit(best, input, index);
    bool free = prior.kind && !best;
    if (prior.line && (!prior.kind || item.critic.z == 0))
        item.critic.z = middle_of(prior);
    if (!(item.critic.reach > 0))
        return par_fail(input, item.line, fault, FAULT_INVALID, "critic's error must be above 0");
    if (!free && item.critic.z <= z_front) {
        par_warn(input, item.line,
                 "critic's redshift %g is in front of the lens, so it adds nothing", item.critic.z);
        return true;
    }
    char name[LENS_NAME_BYTES];
    int row = cluster->model.tables[MODEL_CRITICS].count;
    snprintf(name, sizeof name, "Redshift of cl%d", index);
    if (!lens_model_append(&cluster->model, MODEL_CRITICS, &item.critic, 1))
        return fail_memory(fault);
    return !free ||
           (cluster_add_parameter(cluster, name, assembly_prior(input, prior), 1, fault) &&
            cluster_bind_last(cluster, MODEL_CRITICS, row, CRITIC_Z, fault)) ||
           par_blame(input, prior.line, fault);
}

static bool add_delay(struct cluster *cluster, const struct par_delay *delay, struct fault *fault)
{
    const struct lens_image *images = lens_model_row(&cluster->model, MODEL_IMAGES, 0);
    int found = -1, matches = 0;
    for (int i = 0; i < cluster->model.tables[MODEL_IMAGES].count; i++)
        if (strcmp(cluster->labels[i].id, delay->id) == 0) {
            found = i;
            matches++;
        }
    if (matches != 1)
        return fail(fault, FAULT_INVALID, "time_delay names %s, which is the id of %d images",
                    delay->id, matches);
    struct lens_measurement *measured = lens_model_row(&cluster->model, MODEL_MEASUREMENTS, found);
    if (found == 0 || images[found - 1].family != images[found].family)
        return fail(fault, FAULT_INVALID,
                    "delays are counted from a family's first image, and %s is that one",
                    delay->id);
    if (measured->delay_error > 0 || !(delay->error > 0))
        return fail(fault, FAULT_INVALID, "an image has one time_delay, with an error above 0");
    measured->delay = delay->days;
    measured->delay_error = delay->error;
    return true;
}

static bool free_sigma(struct cluster *cluster, const struct par *input, struct fault *fault)
{
    if (lens_forme_of(cluster->forme).errors != ERRORS_SHARED) {
        par_warn(input, input->sigma.line,
                 "forme %d takes its errors from the catalogue, so this prior is ignored",
                 cluster->forme);
        return true;
    }
    bool ok = cluster_add_parameter(cluster, "SigposArcsec", assembly_ordered(input, input->sigma),
                                    1, fault);
    for (int i = 0; ok && i < cluster->model.tables[MODEL_IMAGES].count; i++)
        ok = cluster_bind_last(cluster, MODEL_IMAGES, i, IMAGE_SIGMA, fault);
    return ok || par_blame(input, input->sigma.line, fault);
}

/* A model that needs neither table goes without, and so suits a daemon of version 1. */
static bool settle_rules(struct cluster *cluster, const struct par *input, struct fault *fault)
{
    struct lens_model *model = &cluster->model;
    const struct lens_image *images = lens_model_row(model, MODEL_IMAGES, 0);
    const struct lens_measurement *measured = lens_model_row(model, MODEL_MEASUREMENTS, 0);
    int count = model->tables[MODEL_IMAGES].count;
    struct lens_forme forme = lens_forme_of(cluster->forme);
    bool lone = false, weighted = false;
    for (int i = 0; i < count; i++) {
        lone |= (i == 0 || images[i - 1].family != images[i].family) &&
                (i + 1 == count || images[i + 1].family != images[i].family);
        weighted |= measured[i].weight != measured[0].weight;
    }
    if (weighted && forme.image_plane)
        par_warn(input, input->images.line,
                 "forme %d is in the image plane, where weights have no effect", cluster->forme);
    if (!weighted && input->delays.count == 0 && !lens_forme_reads_measurements(forme))
        model->tables[MODEL_MEASUREMENTS].count = 0;
    struct lens_rules rules = {forme.known ? cluster->forme : FORME_DEFAULT,
                               value_or(input->flux_error, 0.1), value_or(input->area_error, 0.2)};
    if (!(rules.flux_error > 0 && rules.area_error > 0) && (forme.fluxes || forme.areas))
        return par_fail(input,
                        rules.flux_error > 0 ? input->area_error.line : input->flux_error.line,
                        fault, FAULT_INVALID, "Dmag and sigamp must be above 0");
    rules.flux_error = rules.flux_error > 0 ? rules.flux_error : 0.1;
    rules.area_error = rules.area_error > 0 ? rules.area_error : 0.2;
    memcpy(&rules.xmin, cluster->field, sizeof cluster->field);
    return !(lens_forme_needs_rules(forme) || lone) ||
           lens_model_append(model, MODEL_RULES, &rules, 1) || fail_memory(fault);
}

bool constraints_finish(struct cluster *cluster, const struct par *input, const struct par *best,
                        double z_front, struct fault *fault)
{
    const struct par_delay *delays = input->delays.items;
    for (int i = 0; i < input->critics.count; i++)
        if (!add_critic(cluster, input, best, i, z_front, fault))
            return false;
    for (int i = 0; i < input->delays.count; i++)
        if (!add_delay(cluster, &delays[i], fault))
            return par_blame(input, delays[i].line, fault);
    if (input->tails.value != 0 && !lens_within(input->tails.value, 0.5, 1e6))
        return par_fail(input, input->tails.line, fault, FAULT_INVALID,
                        "heavy_tails takes the degrees of freedom, from 0.5 to 1e6, or 0 for none");
    if (!lens_model_append(&cluster->model, MODEL_TAILS, &input->tails.value,
                           input->tails.value != 0))
        return fail_memory(fault);
    bool free = input->sigma.kind && !best && input->options->sigma == 0;
    return (!free || free_sigma(cluster, input, fault)) && settle_rules(cluster, input, fault);
}
