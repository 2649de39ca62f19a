/* The memory in which one row of chi-squared is evaluated, and the steps that every engine shares.
 */
#ifndef LENS_CHI2_WORKSPACE_H
#define LENS_CHI2_WORKSPACE_H

#include "lens/chi2/chi2.h"

struct lens_workspace {
    struct lens_table table;
    float *floats;             /* the table again, measured from the model's anchor */
    struct lens_field *fields; /* at the observed images */
    struct lens_image_result *images;
    struct lens_source *sources;
};

/* An odd number of vectors, so that the rows of a table do not compete for the same cache sets. */
LENS_FN int lens_workspace_stride(const struct lens_resident *model)
{
    return model->slot_begin[LENS_KINDS] | LENS_SLOT_ALIGN;
}

LENS_FN size_t lens_workspace_bytes(const struct lens_resident *model)
{
    size_t bytes =
        (sizeof(double) + sizeof(float)) * TABLE_ROWS * lens_workspace_stride(model) +
        (sizeof(struct lens_field) + sizeof(struct lens_image_result)) * model->image_count +
        sizeof(struct lens_source) * model->family_count;
    return (bytes / 128 + 1) * 128;
}

/* Number `index` of the workspaces that lie end to end in `memory`. */
LENS_FN struct lens_workspace lens_workspace_at(const struct lens_resident *model, void *memory,
                                                int index)
{
    struct lens_workspace work;
    size_t cells = (size_t)TABLE_ROWS * lens_workspace_stride(model);
    work.table.values = (double *)((char *)memory + index * lens_workspace_bytes(model));
    work.table.stride = lens_workspace_stride(model);
    work.floats = (float *)(work.table.values + cells);
    work.fields = (struct lens_field *)(work.floats + cells);
    work.images = (struct lens_image_result *)(work.fields + model->image_count);
    work.sources = (struct lens_source *)(work.images + model->image_count);
    return work;
}

LENS_FN void lens_workspace_round(const struct lens_resident *model,
                                  const struct lens_workspace *work, int first_slot, int end_slot)
{
    for (int row = 0; row < TABLE_ROWS; row++) {
        const double *from = lens_table_row(work->table, row);
        float *to = work->floats + (size_t)row * work->table.stride;
        double anchor = row == TABLE_X ? model->anchor_x : row == TABLE_Y ? model->anchor_y : 0;
        for (int slot = first_slot; slot < end_slot; slot++)
            to[slot] = (float)(from[slot] - anchor);
    }
}

/* Sets a family's efficiency; false if it is unphysical. */
LENS_FN bool lens_workspace_source(const struct lens_resident *model,
                                   const struct lens_workspace *work, const double *parameters,
                                   int family)
{
    work->sources[family].efficiency = lens_row_efficiency(model, parameters, family);
    return work->sources[family].efficiency > 0;
}

/* Needs the family's fields. For the source method, this also gives its images' results. */
LENS_FN void lens_workspace_barycentre(const struct lens_resident *model,
                                       const struct lens_workspace *work, int method, int family)
{
    struct lens_source *source = &work->sources[family];
    *source = lens_barycentre(model, family, method, source->efficiency, work->fields);
    if (method == LENS_CHI2_SOURCE)
        lens_source_terms(model, family, *source, work->fields, work->images);
}

#endif
