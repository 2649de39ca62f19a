/* The images of a family must share a source. For halos of given places and shapes that is linear
 * in their masses, in the members' and in an external shear, so only the places and shapes are
 * searched. The cores are held small, since a sheet of mass would bring any sources together.
 */
#include "client/lenstool/start/start.h"

#include "lens/halos/single.h"
#include "lens/maps/grid.h"

enum { MEMBERS, SHEAR_1, SHEAR_2, FIRST_HALO, MOST_TERMS = FIRST_HALO + START_MOST_HALOS };
enum { LATTICE = 13, SHAPE = 5, HALO_PARAMETERS = 6 };

#define UNIT_V_DISP 1000.0
#define CORE_SHARE 0.25    /* of the images' radius */
#define LEAST_V_DISP 350.0 /* of a further halo, which must also shrink the scatter so much */
#define LEAST_GAIN 0.85
#define ASSUMED_Z 2.5    /* at first, for a family that has none */
#define SOURCE_ERROR 0.5 /* arcsec, which weighs the priors below against the images */

/* The means and the widths of the first terms. */
static const double priors[FIRST_HALO][2] = {{1, 0.3}, {0, 0.01}, {0, 0.01}};

struct sighting {
    int family;
    bool guessed; /* its redshift */
    double x, y, efficiency;
    double terms[MOST_TERMS + 1][2]; /* deflections less the family's mean, and last its place */
};

struct search {
    struct sighting *images;
    int count, families, halo_count;
    double core, efficiencies[2]; /* the second are the least and the most of a guess */
    double shapes[START_MOST_HALOS]
                 [SHAPE]; /* x, y, the ellipticity's components, and ln of the core over `core` */
    double amounts[MOST_TERMS];
};

/* A family's images follow each other. */
static void subtract_means(const struct search *search, int term)
{
    for (int first = 0, end = 0; first < search->count; first = end) {
        double sum[2] = {0};
        for (; end < search->count && search->images[end].family == search->images[first].family;
             end++)
            for (int axis = 0; axis < 2; axis++)
                sum[axis] += search->images[end].terms[term][axis];
        for (int i = 2 * first; i < 2 * end; i++)
            search->images[i / 2].terms[term][i % 2] -= sum[i % 2] / (end - first);
    }
}

static void add_deflections(const struct search *search, const struct lens_halo *halo, int term)
{
    struct lens_single single = lens_single_of(halo);
    for (struct sighting *image = search->images; image < search->images + search->count; image++) {
        struct lens_field field =
            lens_single_field(&single, image->x - halo->x, image->y - halo->y);
        image->terms[term][0] += image->efficiency * field.gx;
        image->terms[term][1] += image->efficiency * field.gy;
    }
}

static struct lens_halo halo_of(const struct search *search, int index)
{
    const double *shape = search->shapes[index];
    return (struct lens_halo){8,
                              shape[0],
                              shape[1],
                              fmin(hypot(shape[2], shape[3]), 0.8),
                              atan2(shape[3], shape[2]) / 2 / LENS_DEGREE,
                              search->core * exp(fmin(fabs(shape[4]), 0.7)),
                              0,
                              UNIT_V_DISP};
}

static void place_halo(const struct search *search, int index)
{
    struct lens_halo halo = halo_of(search, index);
    for (int i = 0; i < search->count; i++)
        memset(search->images[i].terms[FIRST_HALO + index], 0, 2 * sizeof(double));
    add_deflections(search, &halo, FIRST_HALO + index);
    subtract_means(search, FIRST_HALO + index);
}

/* The least sum of squares, by elimination on the normal equations; infinite if a halo has no mass.
 */
static double solve(struct search *search)
{
    int n = FIRST_HALO + search->halo_count;
    double normal[MOST_TERMS + 1][MOST_TERMS + 1] = {{0}};
    for (const struct sighting *image = search->images; image < search->images + search->count;
         image++)
        for (int i = 0; i <= n; i++)
            for (int j = i; j <= n; j++) {
                const double *a = image->terms[i < n ? i : MOST_TERMS],
                             *b = image->terms[j < n ? j : MOST_TERMS];
                normal[i][j] += a[0] * b[0] + a[1] * b[1];
            }
    for (int i = 0; i < FIRST_HALO; i++) {
        double weight = pow(SOURCE_ERROR / priors[i][1], 2);
        normal[i][i] += weight;
        normal[i][n] += weight * priors[i][0];
        normal[n][n] += weight * priors[i][0] * priors[i][0];
    }
    for (int k = 0; k < n; k++)
        for (int i = k + 1; i <= n; i++)
            for (int j = i; j <= n; j++)
                normal[i][j] -= normal[k][i] * normal[k][j] / (normal[k][k] + 1e-9);
    bool physical = true;
    for (int k = n - 1; k >= 0; k--) {
        double rest = normal[k][n];
        for (int j = k + 1; j < n; j++)
            rest -= normal[k][j] * search->amounts[j];
        search->amounts[k] = rest / (normal[k][k] + 1e-9);
        physical = physical && (k < FIRST_HALO || search->amounts[k] > 0);
    }
    return physical ? normal[n][n] : INFINITY;
}

/* Steps along each coordinate in turn, and halves the step when none helps. No halo leaves `box`.
 */
static double descend(struct search *search, const double box[4])
{
    double least = solve(search);
    for (int round = 0, halvings = 0; round < 200 && halvings < 6; round++) {
        double before = least;
        for (int move = 0; move < 2 * SHAPE * search->halo_count; move++) {
            size_t index = (size_t)move / 2 / SHAPE, axis = (size_t)move / 2 % SHAPE;
            double *value = &search->shapes[index][axis], kept = *value;
            *value += ldexp(move % 2 ? -1 : 1, -halvings) * (axis < 2 ? search->core : 0.2);
            place_halo(search, (int)index);
            double cost = axis >= 2 || lens_within(*value, box[2 * axis], box[2 * axis + 1])
                              ? solve(search)
                              : INFINITY;
            *value = cost < least ? *value : kept;
            least = fmin(least, cost);
            place_halo(search, (int)index);
        }
        halvings += !(least < before);
    }
    return solve(search);
}

/* Gives each family with no redshift the efficiency, within a range, that suits the halos best. */
static void guess_efficiencies(const struct search *search)
{
    for (int first = 0, end = 0; first < search->count; first = end) {
        double product = 0, square = 1e-12, own = search->images[first].efficiency;
        for (; end < search->count && search->images[end].family == search->images[first].family;
             end++)
            for (int axis = 0; axis < 2; axis++) {
                double deflection = 0;
                for (int term = 0; term < FIRST_HALO + search->halo_count; term++)
                    deflection += search->amounts[term] * search->images[end].terms[term][axis];
                product += deflection * search->images[end].terms[MOST_TERMS][axis];
                square += deflection * deflection;
            }
        double scale =
            fmin(fmax(own * product / square, search->efficiencies[0]), search->efficiencies[1]) /
            own;
        for (struct sighting *image = search->images + first;
             image < search->images + end && image->guessed; image++) {
            image->efficiency *= scale;
            for (int i = 0; i < 2 * MOST_TERMS; i++)
                image->terms[i / 2][i % 2] *= scale;
        }
    }
}

/* Tries a round one at each point of a lattice. */
static double add_halo(struct search *search, const double box[4])
{
    int index = search->halo_count++;
    double least = INFINITY, best[SHAPE] = {(box[0] + box[1]) / 2, (box[2] + box[3]) / 2};
    for (int i = 0; i < LATTICE * LATTICE; i++) {
        const double shape[SHAPE] = {lens_axis_point(box[0], box[1], LATTICE, i % LATTICE),
                                     lens_axis_point(box[2], box[3], LATTICE, i / LATTICE)};
        memcpy(search->shapes[index], shape, sizeof shape);
        place_halo(search, index);
        double cost = solve(search);
        if (cost < least)
            memcpy(best, shape, sizeof shape);
        least = fmin(least, cost);
    }
    memcpy(search->shapes[index], best, sizeof best);
    place_halo(search, index);
    for (int round = 0; round < 6; round++) {
        descend(search, box);
        guess_efficiencies(search);
    }
    return descend(search, box);
}

static void list_images(struct search *search, const struct start *start)
{
    const struct start_family *families = start->families.items;
    const struct catalogue_row *rows = start->images.rows.items;
    double lens = lens_comoving(&start->cosmology, start->z_lens);
    for (int end = 0; end < 2; end++)
        search->efficiencies[end] =
            lens_efficiency(&start->cosmology, lens, start_redshift_end(start, end));
    for (int f = 0; f < start->families.count; f++) {
        double z = families[f].z == 0 ? fmax(ASSUMED_Z, 2 * start->z_lens) : families[f].z;
        for (int i = 0; z > start->z_lens && families[f].size > 1 && i < start->images.rows.count;
             i++)
            if (start->family_of[i] == f)
                search->images[search->count++] =
                    (struct sighting){f, families[f].z == 0, rows[i].x, rows[i].y,
                                      lens_efficiency(&start->cosmology, lens, z)};
        search->families += z > start->z_lens && families[f].size > 1;
    }
}

static void fill_fixed_terms(const struct search *search, const struct start *start, double kpc)
{
    const struct catalogue_row *rows = start->members.rows.items;
    const struct lens_group group = {
        START_MEMBER_SIGMA, START_MEMBER_CUT_KPC / kpc, START_MEMBER_CORE_KPC / kpc, 4, 4,
        start->mag0};
    for (int i = 0; i < start->members.rows.count; i++) {
        struct lens_halo member = {81, rows[i].x, rows[i].y};
        lens_apply_scaling(&group, rows[i].magnitude, &member);
        if (rows[i].magnitude != 0 && lens_halo_bad_column(&member) < 0)
            add_deflections(search, &member, MEMBERS);
    }
    add_deflections(search, &(struct lens_halo){14, .gamma = 1}, SHEAR_1);
    add_deflections(search, &(struct lens_halo){14, .angle = 45, .gamma = 1}, SHEAR_2);
    for (int i = 0; i < search->count; i++)
        memcpy(search->images[i].terms[MOST_TERMS], &search->images[i].x, 2 * sizeof(double));
    for (int term = 0; term <= MOST_TERMS; term++)
        subtract_means(search, term);
}

/* The box around all the images, with a margin. Returns their mean distance from its middle. */
static double survey(const struct start *start, double box[4])
{
    const struct catalogue_row *rows = start->images.rows.items;
    double sum = 0;
    for (int i = 0; i < 4 * start->images.rows.count; i++) {
        double at = i % 4 < 2 ? rows[i / 4].x : rows[i / 4].y;
        box[i % 4] = i < 4 ? at : (i % 2 ? fmax : fmin)(box[i % 4], at);
    }
    for (int i = 0; i < start->images.rows.count; i++)
        sum += hypot(rows[i].x - (box[0] + box[1]) / 2, rows[i].y - (box[2] + box[3]) / 2);
    double radius = fmax(sum / start->images.rows.count, 0.1);
    for (int i = 0; i < 4; i++)
        box[i] += (i % 2 ? 0.3 : -0.3) * radius;
    return radius;
}

static void keep_halos(struct start *start, const struct search *search)
{
    struct start_family *families = start->families.items;
    double lens = lens_comoving(&start->cosmology, start->z_lens);
    double usual =
        ASSUMED_Z > start->z_lens ? lens_efficiency(&start->cosmology, lens, ASSUMED_Z) : 0;
    for (const struct sighting *image = search->images; image < search->images + search->count;
         image++)
        families[image->family].seems_near = image->guessed && image->efficiency < usual;
    start->halo_count = search->halo_count;
    for (int h = 0; h < search->halo_count; h++) {
        struct lens_halo halo = halo_of(search, h);
        int at = h;
        halo.v_disp *= sqrt(fmax(search->amounts[FIRST_HALO + h], 0.01));
        for (; at > 0 && start->halos[at - 1].v_disp < halo.v_disp; at--)
            start->halos[at] = start->halos[at - 1];
        start->halos[at] = halo;
    }
}

bool start_place_halos(struct start *start, struct fault *fault)
{
    double box[4] = {0};
    struct search search = {calloc((size_t)start->images.rows.count, sizeof *search.images)};
    if (!search.images)
        return fail_memory(fault);
    start->radius = survey(start, box);
    search.core = CORE_SHARE * start->radius;
    list_images(&search, start);
    fill_fixed_terms(&search, start, lens_kpc_per_arcsec(&start->cosmology, start->z_lens));
    double least = add_halo(&search, box);
    keep_halos(start, &search);
    while (search.halo_count < START_MOST_HALOS &&
           least > search.count * SOURCE_ERROR * SOURCE_ERROR &&
           search.count - search.families >= HALO_PARAMETERS * (search.halo_count + 1)) {
        double cost = add_halo(&search, box), lightest = INFINITY;
        for (int h = 0; h < search.halo_count; h++)
            lightest = fmin(lightest, search.amounts[FIRST_HALO + h]);
        if (!(cost < LEAST_GAIN * LEAST_GAIN * least &&
              lightest > pow(LEAST_V_DISP / UNIT_V_DISP, 2)))
            break;
        least = cost;
        keep_halos(start, &search);
    }
    free(search.images);
    return search.count > 0 || fail(fault, FAULT_INVALID,
                                    "%s has no family of two images behind the lens: a family's "
                                    "ids differ in their last character only",
                                    start->images.text.path);
}
