#include "lens/model/bins.h"

#include "lens/chi2/row.h"

#include <stdlib.h>

enum { BINS = 384, SINGLES = 96, MOST_PAIRS = 10000000, CLASSES = 8, NEWTON_STEPS = 4 };
#define LEAST_SCALE 15.0 /* arcsec, over which the shear changes */
#define MASSIVE 380.0    /* km/s */
#define USUAL_REACH 15.0 /* arcsec: the shear is about this over the distance */

struct member {
    double key; /* that it is being sorted by */
    const struct lens_galaxy *galaxy;
    double efficiency, left2; /* the second is the square of its shape, less its bin's shear */
    struct spot local;        /* the shear of the cluster's galaxies there, roughly */
    int driver;               /* of its redshift, or -1 */
};

struct bin {
    struct member *first;
    int count, axis;
    double scale; /* over which the shear changes there */
    double loss;  /* of information, about */
};

struct binning {
    const struct lens_resident *whole;
    double noise2;
    struct lens_halo *lenses; /* those that have a velocity, at the middle of their priors */
    int lens_count;
    struct bin bins[BINS];
    int count;
    struct lens_model *out;
};

static int compare_members(const void *a, const void *b)
{
    const struct member *first = a, *second = b;
    return first->key != second->key
               ? (first->key > second->key) - (first->key < second->key)
               : (first->galaxy > second->galaxy) - (first->galaxy < second->galaxy);
}

/* The shear falls as one over the distance from a massive halo. The images stand for those too. */
static double distance_from_lens(const struct binning *binning, double x, double y)
{
    const struct lens_resident *whole = binning->whole;
    double least = LENS_MAX_COORDINATE;
    for (const struct lens_halo *h = binning->lenses; h < binning->lenses + binning->lens_count;
         h++)
        least = h->v_disp > MASSIVE ? fmin(least, lens_norm(x - h->x, y - h->y)) : least;
    for (int i = 0; i < whole->image_count; i += 1 + whole->image_count / 256)
        least = fmin(least, lens_norm(x - whole->images[i].x, y - whole->images[i].y));
    return least;
}

/* Each lesser halo is taken as round and isothermal, until it falls as a point mass beyond its cut.
 */
static void add_local_shears(const struct binning *binning, struct member *members, int count)
{
    for (const struct lens_halo *h = binning->lenses; h < binning->lenses + binning->lens_count;
         h++) {
        double strength = 3 * lens_halo_strength(h), cut = h->cut > 0 ? h->cut : LENS_MAX_RADIUS;
        for (struct member *m = members; h->v_disp <= MASSIVE && m < members + count; m++) {
            double x = m->galaxy->x - h->x, y = m->galaxy->y - h->y, square = x * x + y * y + 0.1;
            double r = sqrt(square), weight = strength * cut / ((cut + r / 2) * r * square);
            m->local.x += weight * (y * y - x * x);
            m->local.y -= weight * 2 * x * y;
        }
    }
}

static bool find_lenses(struct binning *binning, int galaxies)
{
    const struct lens_resident *whole = binning->whole;
    double *middle = calloc((size_t)whole->parameter_count + 1, sizeof *middle);
    binning->lenses = calloc((size_t)whole->halo_count + 1, sizeof *binning->lenses);
    bool ok = middle && binning->lenses;
    for (int p = 0; ok && p < whole->parameter_count; p++)
        middle[p] = (whole->freedoms[p].low + whole->freedoms[p].high) / 2;
    for (int h = 0; ok && h < whole->halo_count && binning->lens_count < MOST_PAIRS / galaxies;
         h++) {
        struct lens_halo halo = lens_row_halo(whole, middle, h);
        if (lens_halo_bad_column(&halo) < 0 && halo.v_disp > 0)
            binning->lenses[binning->lens_count++] = halo;
    }
    free(middle);
    return ok;
}

static struct bin bin_of(const struct binning *binning, struct member *first, int count)
{
    double low[2] = {INFINITY, INFINITY}, high[2] = {-INFINITY, -INFINITY};
    for (int i = 0; i < 2 * count; i++) {
        double place = i % 2 ? first[i / 2].galaxy->y : first[i / 2].galaxy->x;
        low[i % 2] = fmin(low[i % 2], place);
        high[i % 2] = fmax(high[i % 2], place);
    }
    double size = lens_norm(high[0] - low[0], high[1] - low[1]);
    double distance = distance_from_lens(binning, (low[0] + high[0]) / 2, (low[1] + high[1]) / 2);
    double scale = LEAST_SCALE + fmax(distance - size / 4, 0);
    return (struct bin){first, count, high[1] - low[1] > high[0] - low[0], scale,
                        count > 1 ? count * size * size / pow(scale, 4) : 0};
}

/* Halves the bin that loses most. False if none can be. */
static bool split(struct binning *binning)
{
    struct bin *worst = binning->bins;
    for (int i = 1; i < binning->count; i++)
        worst = binning->bins[i].loss > worst->loss ? &binning->bins[i] : worst;
    if (binning->count == BINS || !worst->first || !(worst->loss > 0))
        return false;
    struct bin both = *worst;
    for (struct member *m = both.first; m < both.first + both.count; m++)
        m->key = both.axis ? m->galaxy->y : m->galaxy->x;
    qsort(both.first, both.count, sizeof *both.first, compare_members);
    *worst = bin_of(binning, both.first, both.count / 2);
    binning->bins[binning->count++] =
        bin_of(binning, both.first + both.count / 2, both.count - both.count / 2);
    return true;
}

/* If the reduced shear were (x, y) times each galaxy's efficiency. */
static double chi2_of(const struct binning *binning, const struct bin *bin, double x, double y)
{
    double total = 0;
    for (struct member *m = bin->first; m < bin->first + bin->count; m++) {
        const struct lens_galaxy *g = m->galaxy;
        struct spot left =
            galaxies_unlensed(g, 1, (struct spot){x * m->efficiency, y * m->efficiency});
        m->left2 = left.x * left.x + left.y * left.y;
        total += g->count * (left.x * left.x / (binning->noise2 + g->var1) +
                             left.y * left.y / (binning->noise2 + g->var2));
    }
    return total;
}

static double redshift_of(const struct lens_resident *whole, double efficiency)
{
    double low = whole->z_lens, high = LENS_MAX_REDSHIFT;
    for (int i = 0; i < 40; i++)
        *(lens_row_efficiency_at(whole, NULL, (low + high) / 2) < efficiency ? &low : &high) =
            (low + high) / 2;
    return high;
}

static bool add_row(struct lens_model *out, const struct lens_galaxy *row, int driver)
{
    struct lens_binding binding = {driver, MODEL_GALAXIES, out->tables[MODEL_GALAXIES].count,
                                   GALAXY_Z};
    return lens_model_append(out, MODEL_GALAXIES, row, 1) &&
           lens_model_append(out, MODEL_BINDINGS, &binding, driver >= 0);
}

/* A bin's shear is taken at one place, where a galaxy of the cluster must not weigh more than it
 * does on the whole. So the row moves from the bin's centre to one of its own, if that is more
 * typical. */
static void choose_place(const struct binning *binning, const struct bin *bin, struct spot mean,
                         struct lens_galaxy *row)
{
    struct member centre = {.galaxy = &(struct lens_galaxy){row->x, row->y}};
    add_local_shears(binning, &centre, 1);
    double least = INFINITY, slope = USUAL_REACH / (bin->scale * bin->scale);
    for (int i = -1; i < bin->count; i++) {
        const struct member *m = i < 0 ? &centre : &bin->first[i];
        double moved = lens_norm(m->galaxy->x - centre.galaxy->x, m->galaxy->y - centre.galaxy->y);
        double error =
            lens_norm(slope * moved, lens_norm(m->local.x - mean.x, m->local.y - mean.y));
        if (error < least) {
            least = error;
            row->x = m->galaxy->x;
            row->y = m->galaxy->y;
        }
    }
}

/* One row, whose chi-squared has the same least place and the same curvature as the bin's. */
static bool add_bin(const struct binning *binning, const struct bin *bin)
{
    if (bin->count == 1) {
        bin->first->left2 = 0;
        return add_row(binning->out, bin->first->galaxy, bin->first->driver);
    }
    struct lens_galaxy row = {.count = 1};
    struct spot local = {0, 0};
    double total = 0, efficiency = 0, least = 0, g[2] = {0, 0}, curvature = 0;
    for (const struct member *m = bin->first; m < bin->first + bin->count; m++) {
        double variance = (m->galaxy->var1 + m->galaxy->var2) / 2;
        double weight =
            m->galaxy->count * m->efficiency * m->efficiency / (binning->noise2 + variance);
        row.x += weight * m->galaxy->x;
        row.y += weight * m->galaxy->y;
        local.x += weight * m->local.x;
        local.y += weight * m->local.y;
        row.var1 += weight * variance;
        efficiency += weight * m->efficiency;
        least += weight * (m->galaxy->response > 0 ? pow(m->galaxy->response, 2) : 1);
        total += weight;
    }
    efficiency /= total;
    for (int step = 0; step < NEWTON_STEPS; step++) {
        const double h = 0.01;
        double ends[4], middle = chi2_of(binning, bin, g[0], g[1]), sum = 0;
        for (int i = 0; i < 4; i++)
            sum += ends[i] = chi2_of(binning, bin, g[0] + h * ((i == 0) - (i == 1)),
                                     g[1] + h * ((i == 2) - (i == 3)));
        curvature = fmax((sum - 4 * middle) / (2 * h * h), 2 * least);
        for (int i = 0; i < 4; i += 2)
            g[i / 2] = fmax(fmin(g[i / 2] - (ends[i] - ends[i + 1]) / (2 * h * curvature), 1), -1);
    }
    chi2_of(binning, bin, g[0], g[1]);
    row.x /= total;
    row.y /= total;
    choose_place(binning, bin, (struct spot){local.x / total, local.y / total}, &row);
    row.var1 = row.var2 = row.var1 / total;
    row.response = fmin(sqrt(curvature / 2 * (binning->noise2 + row.var1)) / efficiency, 1e5);
    row.e1 = row.response * g[0] * efficiency;
    row.e2 = row.response * g[1] * efficiency;
    row.z =
        bin->first->driver < 0 ? redshift_of(binning->whole, efficiency) : bin->first->galaxy->z;
    return add_row(binning->out, &row, bin->first->driver);
}

/* What the bins leave of the shapes tells the shape noise. It goes in rows that lie in front of the
 * lens, one for each class of variance. Each bin has taken one galaxy's place. */
static bool add_scatter(const struct binning *binning, struct member *members, int count)
{
    double share = 1 - (double)binning->count / count;
    for (int i = 0; i < count; i++)
        members[i].key = members[i].galaxy->var1 + members[i].galaxy->var2;
    qsort(members, count, sizeof *members, compare_members);
    for (int part = 0; part < CLASSES; part++) {
        double total = 0, variance = 0, square = 0;
        for (int i = count * part / CLASSES; i < count * (part + 1) / CLASSES; i++) {
            total += members[i].galaxy->count;
            variance += members[i].galaxy->count * members[i].key / 2;
            square += members[i].galaxy->count * members[i].left2 / 2;
        }
        double e = sqrt(square / (total * share));
        variance /= total;
        struct lens_galaxy row = {0, 0, e, e, variance, variance, 0, 1, fmin(total * share, 1e9)};
        if (!add_row(binning->out, &row, -1))
            return false;
    }
    return true;
}

static void list_members(const struct lens_resident *whole, struct member *members, int count)
{
    const int *drivers = whole->drivers + whole->first_cell[MODEL_GALAXIES] + GALAXY_Z;
    for (int i = 0; i < count; i++, drivers += GALAXY_COLUMNS) {
        const struct lens_galaxy *g = LENS_ROW_OF(whole, MODEL_GALAXIES, struct lens_galaxy, i);
        double efficiency = *drivers < 0 ? lens_row_efficiency_at(whole, NULL, g->z) : 1;
        members[i] =
            (struct member){0, g, efficiency, g->e1 * g->e1 + g->e2 * g->e2, .driver = *drivers};
    }
}

/* Those that the cluster's galaxies shear most stay single. Of the rest, those that share a free
 * redshift, or that have none, begin in one bin. Those in front of the main plane are in none. */
static void begin_bins(struct binning *binning, struct member *members, int count)
{
    list_members(binning->whole, members, count);
    add_local_shears(binning, members, count);
    for (struct member *m = members; m < members + count; m++)
        m->key = -m->efficiency * lens_norm(m->local.x, m->local.y);
    qsort(members, count, sizeof *members, compare_members);
    while (binning->count < SINGLES && members[binning->count].key < 0) {
        binning->bins[binning->count] = (struct bin){members + binning->count, 1};
        binning->count++;
    }
    members += binning->count;
    count -= binning->count;
    for (struct member *m = members; m < members + count; m++)
        m->key = m->efficiency > 1e-6 ? (double)m->driver : INFINITY;
    qsort(members, count, sizeof *members, compare_members);
    for (int first = 0, end = 0;
         first < count && isfinite(members[first].key) && binning->count < BINS; first = end) {
        while (end < count && members[end].key == members[first].key)
            end++;
        binning->bins[binning->count++] = bin_of(binning, members + first, end - first);
    }
}

static bool copy_the_rest(struct lens_model *out, const struct lens_model *model)
{
    bool ok = true;
    for (int table = 0; table < MODEL_TABLES; table++)
        if (table != MODEL_GALAXIES && table != MODEL_BINDINGS)
            ok = ok && lens_model_append(out, table, model->tables[table].values,
                                         model->tables[table].count);
    for (int i = 0; i < model->tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(model, MODEL_BINDINGS, i);
        ok =
            ok && lens_model_append(out, MODEL_BINDINGS, binding, binding->table != MODEL_GALAXIES);
    }
    for (int p = 0; p < model->parameter_count; p++)
        ok = ok && lens_model_add_parameter(out, &model->parameters[p]);
    return ok;
}

struct lens_resident *lens_binned(const struct lens_model *model, const struct lens_resident *whole,
                                  struct fault *fault)
{
    int count = model->tables[MODEL_GALAXIES].count;
    struct lens_model out = {model->z_lens, model->weighted};
    struct binning binning = {whole, pow(model->tables[MODEL_SHAPE_NOISE].values[0], 2),
                              .out = &out};
    struct member *members = calloc(count, sizeof *members);
    bool ok = members && find_lenses(&binning, count) && copy_the_rest(&out, model);
    if (ok)
        begin_bins(&binning, members, count);
    while (ok && split(&binning))
        continue;
    for (int i = 0; ok && i < binning.count; i++)
        ok = add_bin(&binning, &binning.bins[i]);
    ok = (ok && add_scatter(&binning, members, count)) || fail_memory(fault);
    struct lens_resident *binned = ok ? lens_resident_new(&out, fault) : NULL;
    free(members);
    free(binning.lenses);
    lens_model_clear(&out);
    return binned;
}
