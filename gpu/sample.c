#include "gpu/sample.h"

void sample_halos(struct lens_halo halos[SAMPLE_HALOS])
{
    static const double profiles[] = {81, 1, 8, 12, 81};
    for (int h = 0; h < SAMPLE_HALOS; h++) {
        double radius = 1.5 * (h % 20) + 0.01 * h;
        halos[h] = (struct lens_halo){.profile = h < 20 ? profiles[h % 5] : 1,
                                      .x = radius * cos(2.4 * h),
                                      .y = radius * sin(2.4 * h),
                                      .ellipticity = 0.3 + 0.3 * sin(h),
                                      .angle = 37.0 * h,
                                      .core = h ? 0.1 * (h % 20) : 4,
                                      .cut = 200.0 / (1 + h % 20),
                                      .v_disp = h ? (h < 20 ? 90 : 25) : SAMPLE_VELOCITY};
    }
    halos[19] = (struct lens_halo){.profile = 14, .angle = 20, .gamma = 0.03, .kappa = 0.02};
}

struct lens_resident *sample_model(struct fault *fault)
{
    static const double places[3][2] = {{2, 17}, {-1, -13}, {14, 2}};
    struct lens_halo halos[SAMPLE_HALOS];
    struct lens_model model = {.z_lens = 0.3};
    sample_halos(halos);
    bool ok =
        lens_model_append(&model, MODEL_COSMOLOGY, &(struct lens_cosmology){70, 0.3, 0.7, -1, 0, 1},
                          1) &&
        lens_model_append(&model, MODEL_BINDINGS,
                          &(struct lens_binding){0, MODEL_HALOS, 0, HALO_V_DISP}, 1) &&
        lens_model_add_parameter(&model, &(struct lens_parameter){"v", PRIOR_UNIFORM, 800, 1000});
    for (int i = 0; ok && i < SAMPLE_IMAGES; i++) {
        int family = i / 3;
        struct lens_image image = {family, places[i % 3][0] + 0.3 * family, places[i % 3][1], 1};
        ok = (i % 3 || lens_model_append(&model, MODEL_FAMILIES, &(double){2}, 1)) &&
             lens_model_append(&model, MODEL_IMAGES, &image, 1);
    }
    for (int h = 0; ok && h < SAMPLE_HALOS; h++)
        ok = lens_model_append(&model, MODEL_HALOS,
                               &(struct lens_model_halo){.halo = halos[h], .group = -1}, 1);
    struct lens_resident *resident =
        ok || fail_memory(fault) ? lens_resident_new(&model, fault) : NULL;
    lens_model_clear(&model);
    return resident;
}
