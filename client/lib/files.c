/* The files that are read and written beside a model. */
#include "client/lib/study.h"

#include "client/lenstool/start/start.h"
#include "client/lenstool/write/writers.h"

static bool write_model(const lensd_model *model, const char *path,
                        const lensd_write_options *options, struct lens_parameter *priors,
                        struct fault *fault)
{
    struct writing writing = {&model->cluster,
                              model->resident,
                              options->parameters,
                              options->priors ? priors : NULL,
                              options->chi2 ? *options->chi2 : NAN,
                              options->log_evidence ? *options->log_evidence : NAN};
    for (int p = 0; options->priors && p < model->parts.parameter_count; p++) {
        priors[p] = (struct lens_parameter){"", options->priors[p].prior, options->priors[p].a,
                                            options->priors[p].b};
        if (!lens_parameter_check(&priors[p], fault))
            return fail_within(fault, "priors[%d]", p);
    }
    if (options->parameters && !lens_parameters_finite(model->resident, options->parameters))
        return fail(fault, FAULT_INVALID, "a parameter is not finite");
    return (options->as_best ? best_write : model_write)(&writing, path, fault);
}

int lensd_model_write(const lensd_model *model, const char *path,
                      const lensd_write_options *options, lensd_error *error)
{
    struct fault fault;
    lensd_write_options known;
    struct lens_parameter *priors =
        calloc((size_t)model->parts.parameter_count + 1, sizeof *priors);
    bool ok = priors ? import_options(&known, sizeof known, options, &fault) &&
                           write_model(model, path, &known, priors, &fault)
                     : fail_memory(&fault);
    free(priors);
    return ok ? LENSD_OK : export_fault(&fault, error);
}

int lensd_model_write_best(const lensd_model *model, const double *parameters, double chi2,
                           const char *path, lensd_error *error)
{
    lensd_write_options options = {sizeof options, parameters, .as_best = true, .chi2 = &chi2};
    return lensd_model_write(model, path, &options, error);
}

lensd_model *lensd_model_start(const char *members, const char *path,
                               const lensd_read_options *options, lensd_error *error)
{
    struct fault fault;
    lensd_read_options known;
    if (import_options(&known, sizeof known, options, &fault) &&
        (known.images ||
         fail(&fault, FAULT_INVALID, "a first model needs a catalogue of images")) &&
        start_write(known.images, members, known.z_lens,
                    known.sigma != 0 ? known.sigma : LENSD_CANDIDATE_SIGMA, path,
                    &(struct cluster_options){
                        .warn = known.warn, .user = known.user, .columns = known.columns},
                    &fault))
        return lensd_model_read(path, NULL, error);
    export_fault(&fault, error);
    return NULL;
}

static bool score(struct study *study, lensd_chi2_options options, lensd_row *row,
                  struct lens_image_result *images, double *jacobian)
{
    if (!study_wait(study, lensd_chi2_derivatives(
                               study->client, study->model, &options, study->central, 1, row,
                               (lensd_prediction *)images, NULL, jacobian, study->error)))
        return false;
    return row->status == LENSD_ROW_OK || row->status == LENSD_ROW_LOST ||
           study_fail(study, FAULT_INVALID,
                      "these parameters are unphysical, so there is no chires.dat");
}

int lensd_write_chires(lensd_client *client, const lensd_study *study,
                       const lensd_chi2_options *options, const char *path, lensd_error *error)
{
    struct study own;
    struct fault fault;
    lensd_chi2_options asked;
    if (!import_options(&asked, sizeof asked, options, &fault))
        return export_fault(&fault, error);
    if (!study_begin(&own, client, study, error))
        return error->code;
    const struct lens_resident *model = own.model->resident;
    bool by_source = (asked.method ? asked.method : lensd_model_method(own.model)) == LENSD_SOURCE;
    size_t count = (size_t)model->image_count;
    struct lens_image_result *images = study_alloc(&own, 3 * count, sizeof *images);
    double *jacobian = study_alloc(
        &own, (size_t)model->residual_count * (model->parameter_count + 1), sizeof(double));
    struct chires chires = {.own = images, .residuals = by_source ? jacobian : NULL};
    lensd_chi2_options other = {sizeof other, .skip_front = asked.skip_front};
    lensd_row row;
    bool ok = images && jacobian &&
              score(&own, asked, (lensd_row *)&chires.row, images, (double *)chires.residuals);
    for (int i = 1; ok && i < 3; i++) {
        other.method = i == 1 ? LENSD_IMAGE : LENSD_SOURCE;
        ok = score(&own, other, &row, images + i * count, NULL);
        *(i == 1 ? &chires.image : &chires.source) = images + i * count;
    }
    struct writing writing = {&own.model->cluster, model, own.central};
    if (ok && !chires_write(&writing, &chires, path, &fault))
        ok = !export_fault(&fault, error);
    free(images);
    free(jacobian);
    return ok ? LENSD_OK : error->code;
}

int lensd_bayes_read(const lensd_model *model, const char *path, double **parameters, double **chi2,
                     int *rows, lensd_error *error)
{
    struct fault fault;
    struct samples samples = {0};
    bool ok = bayes_read(&model->cluster, path, &samples, &fault);
    *parameters = samples.parameters;
    *chi2 = samples.chi2;
    *rows = samples.rows;
    return ok ? LENSD_OK : export_fault(&fault, error);
}

int lensd_bayes_write(const lensd_model *model, const char *path, const double *parameters,
                      const double *chi2, const double *log_likelihood, int rows,
                      lensd_error *error)
{
    struct fault fault;
    struct samples samples = {(double *)parameters, (double *)chi2, rows};
    bool ok = bayes_write(&model->cluster, path, &samples, log_likelihood, &fault);
    return ok ? LENSD_OK : export_fault(&fault, error);
}
