/* A row's derivatives, one parameter after another. Part of chi2_kernel.cu. */

/* What the stepped parameter changes in the fields on one ray. */
LENS_APART void change_ray(const struct lens_row *row, const struct gpu_block *block, int parameter,
                           int point)
{
    const struct lens_resident *model = row->model;
    const struct lens_freedom *freedom = &model->freedoms[parameter];
    size_t stride = row->work.point_stride;
    for (int i = 0; i < model->plane_count * FIELD_ROWS; i++)
        block->lanes.changes[i * stride + point] = 0;
    for (int t = freedom->first_touch; t < freedom->end_touch; t++) {
        const struct lens_touch *touch = &model->touches[t];
        const struct lens_run *run = &model->runs[touch->run];
        double x = lens_path_row(&row->work, run->plane, PATH_X)[point], field[FIELD_ROWS] = {0};
        double y = lens_path_row(&row->work, run->plane, PATH_Y)[point];
        add_slots(block->moved, run->kind, touch->begin, touch->end, 1, x, y, 1, field);
        add_slots(row->work.table, run->kind, touch->begin, touch->end, 1, x, y, -1, field);
        if (lens_is_timed(model))
            field[FIELD_PSI] =
                potential_of_slots(block->moved, run->kind, touch->begin, touch->end, 1, x, y) -
                potential_of_slots(row->work.table, run->kind, touch->begin, touch->end, 1, x, y);
        for (int i = 0; i < FIELD_ROWS; i++)
            block->lanes.changes[(run->plane * FIELD_ROWS + i) * stride + point] += field[i];
    }
}

LENS_APART void store_moved(const struct lens_row *row, const struct gpu_block *block,
                            int parameter)
{
    const struct lens_resident *model = row->model;
    const struct lens_freedom *freedom = &model->freedoms[parameter];
    for (int t = freedom->first_touch; t < freedom->end_touch; t++)
        for (int slot = model->touches[t].begin + (int)threadIdx.x; slot < model->touches[t].end;
             slot += THREADS) {
            struct lens_halo halo =
                lens_row_halo(model, row->work.moved, model->halo_of_slot[slot]);
            lens_table_store(block->moved, slot, &halo);
        }
}

/* Adds this thread's sources to the changes of chi-squared and of the normalisation. */
LENS_APART void change_terms(const struct lens_row *row, const struct lens_lanes *lanes,
                             double gain, double *residuals, double *sums)
{
    const struct lens_resident *model = row->model;
    struct terms terms = lens_row_terms(row, true);
    terms.parameters = lanes->parameters;
    terms.planes = lanes->planes;
    terms.focuses = lanes->focuses;
    terms.changes = lanes->changes;
    terms.gain = gain;
    terms.residuals = residuals;
    for (int source = (int)threadIdx.x; source < model->source_count; source += THREADS)
        terms_of_source(&terms, source);
    sums[0] = terms.chi2;
    sums[1] = terms.normalisation;
}

LENS_APART void take_step(const struct lens_row *row, const struct lens_lanes *lanes, int parameter)
{
    for (int p = 0; p < row->model->parameter_count; p++)
        row->work.moved[p] = p == parameter ? lens_row_stepped(row, p) : row->parameters[p];
    lens_row_fill_lane(row, lanes, 0, parameter);
}

LENS_APART void respond(const struct lens_row *row, int image)
{
    struct prober prober = prober_for(row, (int)row->model->images[image].family);
    lens_locate_response(row, &prober, image, leads_warp());
}

LENS_APART void rescore(const struct lens_row *row, int family)
{
    lens_row_residuals(row, family, true);
}

LENS_APART void differentiate(const struct lens_row *row, const struct gpu_block *block,
                              struct part part, double *gradient, double *jacobian)
{
    __shared__ double sums[THREADS][2];
    const struct lens_resident *model = row->model;
    int count = model->parameter_count, residuals = model->residual_count;
    for (int r = (int)threadIdx.x; jacobian && part.index == 0 && r < residuals; r += THREADS)
        jacobian[r] = row->work.residuals[r];
    for (int p = part.index; p < count; p += part.count) {
        double *slopes = jacobian ? jacobian + (size_t)(p + 1) * residuals : NULL;
        if (threadIdx.x == 0)
            take_step(row, &block->lanes, p);
        for (int r = (int)threadIdx.x; slopes && r < residuals; r += THREADS)
            slopes[r] = 0;
        __syncthreads();
        store_moved(row, block, p);
        __syncthreads();
        for (int point = (int)threadIdx.x; point < lens_point_count(model, row->options.method);
             point += THREADS)
            change_ray(row, block, p, point);
        __syncthreads();
        double gain = lens_row_gain(row, p, block->lanes.changes);
        double inverse = 1 / ((lens_row_stepped(row, p) - row->parameters[p]) * gain);
        change_terms(row, &block->lanes, gain, slopes, sums[threadIdx.x]);
        __syncthreads();
        for (int r = (int)threadIdx.x; slopes && r < residuals; r += THREADS)
            slopes[r] = lens_derivative(slopes[r], inverse);
        if (threadIdx.x == 0 && gradient) {
            double chi2 = 0, normalisation = 0;
            for (int i = 0; i < THREADS; i++) {
                chi2 += sums[i][0];
                normalisation += sums[i][1];
            }
            gradient[p] = lens_derivative(chi2, inverse);
            gradient[count + p] = lens_derivative(-chi2 / 2 - normalisation, inverse);
        }
    }
}
