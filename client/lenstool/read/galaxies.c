/* A catalogue of weakly lensed galaxies: LENSTOOL's arclets, or a survey's reduced shears. */
#include "client/lenstool/read/measured.h"

#include "client/lenstool/catalogue/catalogue.h"
#include "client/lenstool/read/assembly.h"

#define DEFAULT_SHAPE_NOISE 0.3
enum { SHEARS_EASTWARD = 2 };

struct reading {
    struct cluster *cluster;
    const struct par *input;
    struct catalogue catalogue;
    double z;    /* of the rows that have none; 0 if it is not given */
    bool free_z; /* it is the model's last parameter */
    int unknown; /* how many rows took it */
    int bad;
    struct fault *fault;
};

static double known_or(double value, double otherwise)
{
    return isnan(value) ? otherwise : value;
}

/* False if the seeing leaves nothing of it. */
static bool take_axes(const struct reading *reading, const struct catalogue_row *row,
                      struct lens_galaxy *galaxy)
{
    double seeing = reading->input->seeing.value, blur = seeing * seeing / 4;
    double a2 = row->a * row->a - blur, b2 = row->b * row->b - blur;
    double size = (a2 - b2) / (a2 + b2), angle = 2 * LENS_DEGREE * (a2 == b2 ? 0 : row->angle);
    galaxy->e1 = size * cos(angle);
    galaxy->e2 = size * sin(angle);
    return a2 > 0 && b2 > 0;
}

static bool take_redshift(struct reading *reading, const struct catalogue_row *row,
                          struct lens_galaxy *galaxy)
{
    struct cluster *cluster = reading->cluster;
    if (row->z < 0 || row->z >= 99)
        par_warn(&reading->catalogue, row->line,
                 "the redshift %g is taken to mean that it is unknown", row->z);
    if (row->z > 0 && row->z < 99)
        return true;
    galaxy->z = reading->z;
    if (!(reading->z > 0))
        return fail(reading->fault, FAULT_INVALID,
                    "this galaxy has no redshift: give one here, or a z_arclet");
    if (reading->free_z && reading->unknown == 0 &&
        !cluster_add_parameter(cluster, "Redshift of arclets",
                               assembly_prior(reading->input, reading->input->arclet_limit), 1,
                               reading->fault))
        return false;
    reading->unknown++;
    return !reading->free_z ||
           cluster_bind_last(cluster, MODEL_GALAXIES, cluster->model.tables[MODEL_GALAXIES].count,
                             GALAXY_Z, reading->fault);
}

/* After a fault, unless most rows have one. */
static bool leave_out(struct reading *reading, const struct catalogue_row *row)
{
    if (2 * ++reading->bad > reading->catalogue.rows.count)
        return false;
    par_warn(&reading->catalogue, row->line, "%s; this galaxy is left out",
             reading->fault->message);
    return true;
}

static bool add_galaxy(struct reading *reading, const struct catalogue_row *row)
{
    const struct par *input = reading->input;
    double variance = known_or(row->error * row->error, 0);
    struct lens_galaxy galaxy = {row->x,
                                 row->y,
                                 row->e1,
                                 input->shears.mode == SHEARS_EASTWARD ? -row->e2 : row->e2,
                                 known_or(row->var1, variance),
                                 known_or(row->var2, variance),
                                 row->z,
                                 input->shears.line ? known_or(row->response, 1) : 0,
                                 1};
    if (reading->catalogue.has_errors && isnan(row->error) && isnan(row->var1 + row->var2))
        par_warn(&reading->catalogue, row->line,
                 "an error of this galaxy's %s is missing, and is taken as 0", "shape");
    if (input->arclets.line && input->arclets.mode < 3) {
        if (!(row->a > 0 && row->b > 0))
            return fail(reading->fault, FAULT_INVALID, "the axes a and b must be above 0") ||
                   leave_out(reading, row);
        if (!take_axes(reading, row, &galaxy)) {
            par_warn(&reading->catalogue, row->line,
                     "this galaxy is smaller than the seeing of %g, and is left out",
                     input->seeing.value);
            return true;
        }
    }
    if (!(hypot(galaxy.e1, galaxy.e2) < (input->shears.line ? 1e3 : 1)))
        return fail(reading->fault, FAULT_INVALID, "the shape (%g, %g) is missing or impossible",
                    galaxy.e1, galaxy.e2) ||
               leave_out(reading, row);
    if (!(galaxy.var1 >= 0 && galaxy.var2 >= 0) || (input->shears.line && !(galaxy.response > 0)))
        return fail(reading->fault, FAULT_INVALID,
                    "a variance cannot be below 0, and a response must be above it") ||
               leave_out(reading, row);
    return take_redshift(reading, row, &galaxy) &&
           (lens_model_append(&reading->cluster->model, MODEL_GALAXIES, &galaxy, 1) ||
            fail_memory(reading->fault));
}

/* Surveys differ in the signs of their components. A cluster's shear is tangential in each. */
static void check_signs(const struct reading *reading, int line)
{
    const struct lens_model *model = &reading->cluster->model;
    const struct lens_halo *centre = lens_model_row(model, MODEL_HALOS, 0);
    for (int h = 1; h < model->tables[MODEL_HALOS].count; h++) {
        const struct lens_halo *halo = lens_model_row(model, MODEL_HALOS, h);
        centre = halo->v_disp > centre->v_disp ? halo : centre;
    }
    for (int axis = 0; axis < 2; axis++) {
        double sum = 0, squares = 0;
        for (int i = 0; i < model->tables[MODEL_GALAXIES].count; i++) {
            const struct lens_galaxy *galaxy = lens_model_row(model, MODEL_GALAXIES, i);
            double x = galaxy->x - centre->x, y = galaxy->y - centre->y, r2 = x * x + y * y + 900;
            double part =
                (axis ? -2 * x * y * galaxy->e2 : (y * y - x * x) * galaxy->e1) / pow(r2, 1.5);
            sum += part;
            squares += part * part;
        }
        if (sum < -3.5 * sqrt(squares))
            par_warn(reading->input, line,
                     "component %d of these shapes is radial about the main halo, so its sign is "
                     "probably wrong: x runs west, or under 'shears 2' east",
                     axis + 1);
    }
}

static bool add_shape_noise(const struct reading *reading, const struct par *best)
{
    const struct par *input = reading->input;
    struct prior given = input->shape_noise;
    const struct par *par = best && given.kind && best->shape_noise.line ? best : input;
    double sigma = par->shape_noise.line ? par->shape_noise.a : DEFAULT_SHAPE_NOISE;
    if (!lens_within(sigma, 1e-6, 10))
        return par_fail(par, par->shape_noise.line, reading->fault, FAULT_INVALID,
                        "sigell is %g, but must be from 1e-6 to 10", sigma);
    if (!lens_model_append(&reading->cluster->model, MODEL_SHAPE_NOISE, &sigma, 1))
        return fail_memory(reading->fault);
    return !given.kind || best ||
           (cluster_add_parameter(reading->cluster, "Sigell", given, 1, reading->fault) &&
            cluster_bind_last(reading->cluster, MODEL_SHAPE_NOISE, 0, 0, reading->fault)) ||
           par_blame(input, given.line, reading->fault);
}

static double shared_redshift(const struct par *input, const struct par *best)
{
    struct prior limit = input->arclet_limit;
    if (best && limit.kind && best->arclet_z.line)
        return best->arclet_z.value;
    if (input->arclet_z.value > 0 || !limit.kind)
        return input->arclet_z.value;
    return limit.kind == PRIOR_UNIFORM ? (limit.a + limit.b) / 2 : limit.a;
}

bool galaxies_read(struct cluster *cluster, const struct par *input, const struct par *best,
                   struct fault *fault)
{
    struct par_file file = input->shears.line ? input->shears : input->arclets;
    if (!file.line)
        return true;
    if (input->shears.line && input->arclets.line)
        return par_fail(input, file.line, fault, FAULT_UNSUPPORTED,
                        "shears cannot be given beside arcletstat, since sigell differs for them");
    if (input->shears.mode > SHEARS_EASTWARD)
        return par_fail(input, file.line, fault, FAULT_UNSUPPORTED,
                        "shears takes 1 if the shapes' x axis runs west, or 2 if east");
    struct reading reading = {cluster, input, .z = shared_redshift(input, best),
                              .free_z = input->arclet_limit.kind && !best, .fault = fault};
    struct catalogue_format format = {input->shears.line ? OF_SHEARS : OF_ARCLETS + file.mode - 1,
                                      false, cluster->reference, input->options};
    bool ok = add_shape_noise(&reading, best) &&
              catalogue_read_named(&reading.catalogue, input, file, format, fault);
    const struct catalogue_row *rows = reading.catalogue.rows.items;
    for (int i = 0; ok && i < reading.catalogue.rows.count; i++)
        ok = add_galaxy(&reading, &rows[i]) || par_blame(&reading.catalogue, rows[i].line, fault);
    if (ok && reading.free_z && !reading.unknown)
        par_warn(input, input->arclet_limit.line, "%s frees nothing: every galaxy has a redshift",
                 "z_a_limit");
    if (ok)
        check_signs(&reading, file.line);
    catalogue_close(&reading.catalogue);
    return ok;
}
