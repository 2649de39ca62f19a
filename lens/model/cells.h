/* The halos, groups and cosmology that a vector of parameters makes. The includer supplies
 * `lens_vector` and lens_cell(): lens/model/resident.h in doubles, and lens/dual/model.h in duals.
 */

LENS_FN struct lens_group lens_row_group(const struct lens_resident *model, lens_vector parameters,
                                         int index)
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
                                                 lens_vector parameters)
{
    struct lens_cosmology cosmology = {
        lens_cell(model, parameters, COSMO_H0),      lens_cell(model, parameters, COSMO_OMEGA_M),
        lens_cell(model, parameters, COSMO_OMEGA_X), lens_cell(model, parameters, COSMO_W0),
        lens_cell(model, parameters, COSMO_WA),      model->cells[COSMO_FLAT]};
    return cosmology;
}

/* The result may be unphysical. */
LENS_FN struct lens_halo lens_row_halo(const struct lens_resident *model, lens_vector parameters,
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
    if (group >= 0) {
        struct lens_group relation = lens_row_group(model, parameters, group);
        lens_apply_scaling(&relation, model->cells[at + HALO_MAGNITUDE], &halo);
        if (model->amplitude_cells[index])
            halo.v_disp *= exp(lens_cell(model, parameters, model->amplitude_cells[index]) / 2);
    } else {
        lens_apply_recipe(&model->planes[model->plane_of_halo[index]], group,
                          lens_cell(model, parameters, at + HALO_CONCENTRATION),
                          lens_cell(model, parameters, at + HALO_M200), &halo);
    }
    return halo;
}
