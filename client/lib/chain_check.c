/* Whether a chain is of the model that it is given with. */
#include "client/lib/internal.h"

#include <stdlib.h>
#include <string.h>

/* LENSTOOL's own records differ from ours by under a percent, but for a few with lost images. */
#define TOLERANCE 0.03
#define ROUNDING 0.01
enum { TRIED = 7 };

int lensd_chain_check(lensd_client *client, const lensd_model *model, const double *parameters,
                      const double *chi2, int rows, lensd_error *error)
{
    struct fault fault = {0};
    size_t width = (size_t)model->resident->parameter_count;
    double *vectors = calloc(TRIED * width + 1, sizeof *vectors), recorded[TRIED];
    if (!vectors) {
        fail_memory(&fault);
        return export_fault(&fault, error);
    }
    int count = 0, code = LENSD_OK;
    for (int i = 0, tried = lens_min(rows, TRIED); i < tried; i++) {
        size_t row = (size_t)rows * (2 * i + 1) / (2 * (size_t)tried);
        memcpy(vectors + count * width, parameters + row * width, width * sizeof *vectors);
        recorded[count] = chi2[row];
        count += isfinite(chi2[row]) && chi2[row] > 0 && model->resident->residual_count > 0;
    }
    /* A fit may have been told to record the other plane's chi-squared. */
    int own = lensd_model_method(model) == LENSD_SOURCE ? LENSD_SOURCE : LENSD_IMAGE;
    for (int other = 0; other < 2 && count > 0; other++) {
        lensd_chi2_options options = {
            sizeof options, other ? LENSD_IMAGE + LENSD_SOURCE - own : own, .skip_front = true};
        lensd_row results[TRIED];
        code = lensd_finish(
            lensd_chi2(client, model, &options, vectors, count, results, NULL, error), NULL, error);
        int differing = 0, last = 0;
        for (int i = 0; !code && i < count; i++)
            if (!(fabs(results[i].chi2 - recorded[i]) < TOLERANCE * recorded[i] + ROUNDING)) {
                differing++;
                last = i;
            }
        if (2 * differing <= count) {
            fault.code = FAULT_NONE;
            break;
        }
        if (!other)
            fault_format(&fault, FAULT_INVALID,
                         "the chain is not of this model and these errors: a sample records a chi2 "
                         "of %.2f, and has %.2f now",
                         recorded[last], results[last].chi2);
    }
    free(vectors);
    return code || !fault.code ? code : export_fault(&fault, error);
}
