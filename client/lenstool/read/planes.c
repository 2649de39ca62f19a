/* A model of several planes: which is the main one, and where the halos behind it lie. */
#include "client/lenstool/read/assembly.h"

#include "base/sort.h"
#include "lens/halos/single.h"

/* Most profiles have no total mass, so a halo is weighed within a cluster's core. */
#define WEIGHED_KPC 500.0
#define SAME_PLANE 5.1e-5

/* False if its stated values are no more than a start that no halo can have. */
static bool halo_at(const struct lens_model *model, int index, struct lens_single *single)
{
    const struct lens_model_halo *stated = lens_model_row(model, MODEL_HALOS, index);
    struct lens_halo halo = stated->halo;
    if (stated->group >= 0)
        lens_apply_scaling(lens_model_row(model, MODEL_GROUPS, (int)stated->group),
                           stated->magnitude, &halo);
    if (lens_halo_bad_column(&halo) >= 0)
        return false;
    *single = lens_single_of(&halo);
    return true;
}

static double heaviest_plane(const struct assembly *assembly)
{
    const struct lens_model *model = &assembly->cluster->model;
    const double *redshifts = model->tables[MODEL_LENS_REDSHIFTS].values;
    double most = -INFINITY, heaviest = 0;
    for (int plane = 0; plane < assembly->plane_count; plane++) {
        double z = assembly->planes[plane], mass = 0, count = 0;
        double kpc = lens_kpc_per_arcsec(lens_model_row(model, MODEL_COSMOLOGY, 0), z);
        struct lens_single halo;
        for (int h = 0; h < model->tables[MODEL_HALOS].count; h++) {
            count += redshifts[h] == z;
            if (redshifts[h] == z && halo_at(model, h, &halo))
                mass +=
                    lens_single_disc(&halo, 0, 0, WEIGHED_KPC / kpc) * lens_critical_density(kpc);
        }
        if (count > 0 && mass > most) {
            most = mass;
            heaviest = z;
        }
    }
    return heaviest;
}

static bool choose_main_plane(struct assembly *assembly, const struct par *input)
{
    struct lens_model *model = &assembly->cluster->model;
    const struct par *par = input->main_plane.line ? input : assembly->par;
    double asked = par->options->z_lens != 0 ? par->options->z_lens : par->main_plane.value,
           nearest = model->z_lens;
    if (asked == 0) {
        model->z_lens =
            model->tables[MODEL_LENS_REDSHIFTS].count ? heaviest_plane(assembly) : model->z_lens;
        return true;
    }
    for (int h = 0; h < model->tables[MODEL_LENS_REDSHIFTS].count; h++) {
        double z = model->tables[MODEL_LENS_REDSHIFTS].values[h];
        nearest = fabs(z - asked) < fabs(nearest - asked) ? z : nearest;
    }
    model->z_lens = nearest;
    return fabs(nearest - asked) < SAME_PLANE ||
           fail(assembly->fault, FAULT_INVALID,
                "%s: no halo has the main plane's redshift of %g: the nearest is %g",
                par->text.path, asked, nearest);
}

/* Follows the ray on which a centre is seen through the planes in front of it. */
static void trace_centre(const struct lens_model *model, const double *planes, double z,
                         double place[2])
{
    const struct lens_cosmology *cosmology = lens_model_row(model, MODEL_COSMOLOGY, 0);
    const double *redshifts = model->tables[MODEL_LENS_REDSHIFTS].values;
    double bend[2] = {0};
    for (; *planes < z; planes++) {
        struct lens_distance here = lens_distance_to(cosmology, planes[0]),
                             next = lens_distance_to(cosmology, planes[1]);
        struct lens_single halo;
        for (int h = 0; h < model->tables[MODEL_HALOS].count; h++)
            if (redshifts[h] == *planes && halo_at(model, h, &halo)) {
                struct lens_field field =
                    lens_single_field(&halo, place[0] - halo.x, place[1] - halo.y);
                bend[0] += here.depth * field.gx;
                bend[1] += here.depth * field.gy;
            }
        for (int i = 0; i < 2; i++)
            place[i] -= bend[i] * (here.focus - next.focus);
    }
}

/* Its priors move with it. */
static void move_centre(struct lens_model *model, int index, const double *planes)
{
    struct lens_halo *halo = lens_model_row(model, MODEL_HALOS, index);
    double place[] = {halo->x, halo->y};
    trace_centre(model, planes, lens_model_halo_redshift(model, index), place);
    for (int i = 0; i < model->tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(model, MODEL_BINDINGS, i);
        struct lens_parameter *prior = &model->parameters[(int)binding->parameter];
        if (binding->table != MODEL_HALOS || binding->row != index || binding->column > HALO_Y)
            continue;
        double shift = binding->column == HALO_X ? place[0] - halo->x : place[1] - halo->y;
        prior->a += shift;
        prior->b += prior->prior == PRIOR_UNIFORM ? shift : 0;
    }
    halo->x = place[0];
    halo->y = place[1];
}

/* The nearest first, since those deflect the rest. Returns how many have moved. */
static int place_observed(struct assembly *assembly)
{
    struct lens_model *model = &assembly->cluster->model;
    const int *observed = assembly->observed.items;
    int moved = 0;
    lens_sort(assembly->planes, (size_t)assembly->plane_count);
    for (int plane = 1; plane < assembly->plane_count; plane++)
        for (int i = 0; i < assembly->observed.count; i++)
            if (lens_model_halo_redshift(model, observed[i]) == assembly->planes[plane]) {
                move_centre(model, observed[i], assembly->planes);
                moved++;
            }
    return moved;
}

static void warn_of_planes(const struct assembly *assembly, double fallback, int moved)
{
    const struct par *par = assembly->par;
    const struct lens_model *model = &assembly->cluster->model;
    const struct par_potential *potentials = par->potentials.items;
    const struct par_potfile *potfiles = par->potfiles.items;
    int behind = 0;
    for (int h = 0; h < model->tables[MODEL_HALOS].count; h++)
        behind += lens_model_halo_redshift(model, h) > assembly->planes[0];
    cluster_warn(par->options,
                 "%s: the halos lie in %d planes, such as z = %g and %g. Rays are traced through "
                 "them, which LENSTOOL 6.8 does not do%s",
                 par->text.path, assembly->plane_count, assembly->planes[0], assembly->planes[1],
                 behind > moved ? ". Centres behind the first are taken to be in their own planes: "
                                  "for a place on the sky, add 'observed 1'"
                                : "");
    if (moved && (model->parameter_count > 0 || assembly->cluster->unread_priors > 0))
        cluster_warn(
            par->options,
            "%s: %d observed centres are traced to their planes once, through the stated values: "
            "after a fit, state its best values and fit again",
            par->text.path, moved);
    for (int i = 0; i < par->potentials.count + par->potfiles.count; i++) {
        int at = i - par->potentials.count;
        if (at < 0 ? !potentials[i].values[PAR_Z_LENS].line
                   : !potfiles[at].keys[POT_Z_LENS].line && potfiles[at].file.line)
            par_warn(par, at < 0 ? potentials[i].line : potfiles[at].line,
                     "this has no z_lens, and is put at %g", fallback);
    }
}

bool assembly_settle_planes(struct assembly *assembly, const struct par *input)
{
    struct lens_model *model = &assembly->cluster->model;
    struct lens_rows *redshifts = &model->tables[MODEL_LENS_REDSHIFTS];
    double fallback = model->z_lens;
    bool several = false;
    model->z_lens = redshifts->values[0];
    for (int h = 0; h < redshifts->count; h++)
        several |= redshifts->values[h] != model->z_lens;
    if (several)
        warn_of_planes(assembly, fallback, place_observed(assembly));
    else
        redshifts->count = 0;
    return choose_main_plane(assembly, input);
}
