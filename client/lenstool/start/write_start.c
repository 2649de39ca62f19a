/* Reads the two catalogues, and writes the commented parameter file that names them. */
#include "client/lenstool/start/start.h"

#include "base/sort.h"
#include "client/lenstool/fits/hdu.h"
#include "client/lenstool/write/atomic_file.h"

#include <unistd.h>

#define CENTRAL_KPC 25.0 /* within which the main halo has a bright galaxy */

static bool group_families(struct start *start, struct fault *fault)
{
    const struct catalogue_row *rows = start->images.rows.items;
    start->family_of = calloc((size_t)start->images.rows.count, sizeof(int));
    for (int i = 0; start->family_of && i < start->images.rows.count; i++) {
        int f = 0;
        while (f < start->families.count &&
               !cluster_same_family(((struct start_family *)start->families.items)[f].first->id,
                                    rows[i].id))
            f++;
        if (f == LENS_MAX_EFFICIENCIES)
            return par_fail(&start->images, rows[i].line, fault, FAULT_LIMIT,
                            "more than %d families", f);
        if (f == start->families.count &&
            !par_list_add(&start->families, sizeof(struct start_family)))
            return fail_memory(fault);
        struct start_family *family = (struct start_family *)start->families.items + f;
        family->first = family->size++ ? family->first : &rows[i];
        family->z = family->z == 0 && catalogue_is_redshift(rows[i].z) ? rows[i].z : family->z;
        start->family_of[i] = f;
    }
    return start->family_of || fail_memory(fault);
}

static double third_brightest(const struct catalogue *members)
{
    const struct catalogue_row *rows = members->rows.items;
    double least[4] = {INFINITY, INFINITY, INFINITY};
    for (int i = 0; i < members->rows.count; i++) {
        least[3] =
            rows[i].magnitude != 0 && fabs(rows[i].magnitude) < 50 ? rows[i].magnitude : INFINITY;
        lens_sort(least, 4);
    }
    return isfinite(least[2]) ? least[2] : isfinite(least[0]) ? least[0] : 20;
}

/* Relative to the parameter file if it is in that folder or below, and else in full. */
static bool name_from(const char *par, const char *given, char name[2 * PATH_MAX],
                      struct fault *fault)
{
    char folder[PATH_MAX], own[PATH_MAX], base[PATH_MAX] = "", full[PATH_MAX];
    const char *extension = hdu_path(given, own);
    snprintf(folder, sizeof folder, "%.*s.", (int)(basename(par) - par), par);
    if (!realpath(own, full))
        return fail(fault, FAULT_FILE, "%s must be a file that stays where it is", own);
    size_t length = realpath(folder, base) ? strlen(base) : 0;
    bool below = length > 1 && strncmp(full, base, length) == 0 && full[length] == '/';
    snprintf(name, 2 * (size_t)PATH_MAX, "%s%s", full + (below ? length + 1 : 0),
             extension ? extension - 1 : "");
    for (const char *at = name; *at; at += text_plain_length(at))
        if (*at == '#' || !text_plain_length(at))
            return fail(fault, FAULT_INVALID,
                        "%s has a character in its path that a parameter file cannot hold", given);
    return true;
}

static void write_columns(FILE *file, const struct catalogue *catalogue, const char *columns)
{
    const char *gap = "\tcolumns ";
    unsigned found = catalogue->named_found;
    for (size_t length; columns && *(columns += strspn(columns, ", \t")); columns += length) {
        length = strcspn(columns, ", \t");
        if (found & 1) {
            fprintf(file, "%s%.*s", gap, (int)length, columns);
            gap = ",";
        }
        found >>= 1 + (strncasecmp(columns, "z=", 2) == 0 && memchr(columns, '/', length));
    }
    fputs(*gap == ',' ? "\n" : "", file);
}

static void write_images(FILE *file, const struct start *start, const char *name)
{
    const struct start_family *families = start->families.items;
    fprintf(file, "image\n\tmultfile 1 %s\n", name);
    write_columns(file, &start->images, start->images.options->columns);
    fprintf(file, "\tforme %d\t\t# chi-squared in the image plane\n",
            start->images.has_errors ? -10 : -1);
    if (!start->images.has_errors)
        fprintf(file,
                "\tsigposArcsec %g\t# the error of each position, with what the model lacks\n",
                start->sigma);
    for (int f = 0, free = 0; f < start->families.count; f++) {
        if (families[f].z != 0)
            continue;
        fputs(
            free++
                ? ""
                : "\t# Families with no redshift. Narrow these to what their photometry allows.\n",
            file);
        fprintf(file, "\tz_m_limit 1 %s 1 %.2f %g 0.01\n", families[f].first->id,
                start_redshift_end(start, false),
                families[f].seems_near ? START_NEAR_END : start_redshift_end(start, true));
    }
    fputs("\tend\n\n", file);
}

/* The reference is the first halo's centre. */
static void write_halo(FILE *file, const struct start *start, int index)
{
    const struct lens_halo *halo = &start->halos[index];
    double kpc = lens_kpc_per_arcsec(&start->cosmology, start->z_lens),
           reach = ceil(0.5 * start->radius);
    double x = halo->x - start->halos->x, y = halo->y - start->halos->y;
    fprintf(file,
            "# %s cluster-scale halo: a dPIE, placed from the images.\npotential halo%d\n\tprofile "
            "81\n",
            index ? "Another" : "The main", index + 1);
    fprintf(file, "\tx_centre %.2f\n\ty_centre %.2f\n\tellipticity %.2f\n\tangle_pos %.1f\n", x, y,
            fmax(halo->ellipticity, 0.05), halo->angle);
    fprintf(file,
            "\tcore_radius_kpc %.1f\n\tcut_radius_kpc %g\t# beyond the images, which cannot "
            "measure it\n",
            halo->core * kpc, START_CUT_KPC);
    fprintf(file, "\tv_disp %.0f\n\tz_lens %.15g\n\tend\nlimit halo%d\n", halo->v_disp,
            start->z_lens, index + 1);
    fprintf(file, "\tx_centre 1 %.1f %.1f 0.01\n\ty_centre 1 %.1f %.1f 0.01\n", x - reach,
            x + reach, y - reach, y + reach);
    fprintf(file, "\tellipticity 1 0 0.85 0.01\n\tangle_pos 1 %.0f %.0f 0.1\n",
            round(halo->angle) - 90, round(halo->angle) + 90);
    fprintf(file, "\tcore_radius_kpc 1 %.1f %.0f 0.1\n", 0.025 * start->radius * kpc,
            ceil(fmin(2.5 * start->radius * kpc, START_CUT_KPC / 2)));
    fprintf(file, "\tv_disp 1 %.0f %.0f 0.1\n\tend\n\n", (index ? 0.2 : 0.4) * halo->v_disp,
            1.8 * halo->v_disp);
}

/* Catalogues of members often leave it out. */
static bool lacks_central_galaxy(const struct start *start)
{
    const struct catalogue_row *rows = start->members.rows.items;
    double reach = CENTRAL_KPC / lens_kpc_per_arcsec(&start->cosmology, start->z_lens);
    for (int i = 0; i < start->members.rows.count; i++)
        if (rows[i].magnitude != 0 && rows[i].magnitude < start->mag0 + 0.5 &&
            hypot(rows[i].x - start->halos->x, rows[i].y - start->halos->y) < reach)
            return false;
    return true;
}

static void write_central_galaxy(FILE *file, const struct start *start)
{
    fprintf(
        file,
        "# The catalogue has no bright galaxy at the main halo's centre, so this stands for one.\n"
        "# If you know where the brightest cluster galaxy is, put it there, and fix its centre.\n"
        "potential BCG\n\tprofile 81\n\tx_centre 0\n\ty_centre 0\n\tcore_radius_kpc "
        "1\n\tcut_radius_kpc 100\n\tv_disp 300\n\tz_lens %.15g\n\tend\n"
        "limit BCG\n\tx_centre 3 0 1.5 0.01\n\ty_centre 3 0 1.5 0.01\n\tv_disp 1 0 600 "
        "0.1\n\tend\n\n",
        start->z_lens);
}

/* As two components: a size and an angle make a funnel at 0, in which chains are slow. */
static void write_shear(FILE *file, const struct start *start)
{
    fputs("# External shear, for mass outside the field, as its two components.\n", file);
    for (int i = 1; i <= 2; i++)
        fprintf(
            file,
            "potential shear%d\n\tprofile 14\n\tgamma 0\n\tangle_pos %d\n\tz_lens %.15g\n\tend\n"
            "limit shear%d\n\tgamma 1 -0.3 0.3 0.01\n\tend\n\n",
            i, 45 * (i - 1), start->z_lens, i);
}

static void write_model(FILE *file, const struct start *start, const char *images,
                        const char *members)
{
    const struct catalogue_row *rows = start->images.rows.items;
    struct sky_point centre =
        sky_from_offset(start->images.reference, start->halos->x, start->halos->y);
    double reach = 0;
    for (int i = 0; i < start->images.rows.count; i++)
        reach = fmax(reach, hypot(rows[i].x - start->halos->x, rows[i].y - start->halos->y));
    fprintf(
        file,
        "# A first model, written by lensctl init from %d images in %d families, and %d members.\n"
        "# Fit it with lensd-fit, read the warnings, and then add what the cluster needs.\n"
        "# Positions are arcsec west and north of the reference, and angles run from west to "
        "north.\n"
        "# In a limit, 'key 1 a b step' frees a value with a uniform prior from a to b.\n\n",
        start->images.rows.count, start->families.count, start->members.rows.count);
    fprintf(
        file,
        "runmode\n\treference 3 %.7f %.7f\n\tinverse 3 0.1 100\t# for LENSTOOL alone\n\tend\n\n",
        centre.ra, centre.dec);
    write_images(file, start, images);
    fprintf(file,
            "grille\n\tnombre 128\n\tnlens_opt %d\t# the potentials that have limits: raise it if "
            "you add one\n\tend\n\n",
            start->halo_count + 2 + lacks_central_galaxy(start));
    for (int h = 0; h < start->halo_count; h++)
        write_halo(file, start, h);
    if (lacks_central_galaxy(start))
        write_central_galaxy(file, start);
    write_shear(file, start);
    fprintf(file,
            "# The members: dPIE halos that scale with their light. Give the brightest cluster "
            "galaxy,\n"
            "# and any member close to an image, a potential of its own, and take it out of the "
            "catalogue.\npotfile\n\tfilein 3 %s\n",
            members);
    write_columns(file, &start->members, start->members.options->columns);
    fprintf(file,
            "\ttype 81\n\tzlens %.15g\n\tmag0 %.3f\t# of the third brightest, whose radii and "
            "velocity follow\n\tcorekpc %g\n"
            "\tsigma 1 50 450\n\tcutkpc 1 3 300\n\tend\n\n",
            start->z_lens, start->mag0, START_MEMBER_CORE_KPC);
    fprintf(file,
            "cosmology\n\tH0 %g\n\tomegaM %g\n\tomegaX %g\n\tend\n\n# Where maps are "
            "made.\nchamp\n\tdmax %.0f\n\tend\n\nfini\n",
            start->cosmology.h0, start->cosmology.omega_m, start->cosmology.omega_x,
            ceil(1.5 * reach + 10));
}

static bool read_catalogues(struct start *start, const char *images, const char *members,
                            const struct cluster_options *options, struct fault *fault)
{
    struct catalogue_format format = {OF_IMAGES, .options = options, .finds_reference = true};
    if (!catalogue_read(&start->images, images, format, fault))
        return false;
    if (!start->images.reference.known || fabs(start->images.reference.dec) >= 90)
        return fail(fault, FAULT_INVALID, "%s needs RA and Dec, or a line '#REFERENCE 3 RA Dec'",
                    images);
    format = (struct catalogue_format){OF_MEMBERS, false, start->images.reference, options};
    return catalogue_read(&start->members, members, format, fault) && group_families(start, fault);
}

/* The warnings come from reading the file back, as a fit will. One that does not read is removed.
 */
static bool read_back(const struct start *start, const char *path,
                      const struct cluster_options *options, struct fault *fault)
{
    struct cluster cluster = {0};
    bool ok = cluster_read(&cluster, path,
                           &(struct cluster_options){.warn = options->warn, .user = options->user},
                           fault),
         known = false;
    for (int f = 0; f < start->families.count; f++)
        known |= ((struct start_family *)start->families.items)[f].z != 0;
    if (ok && !known)
        cluster_warn(
            options,
            "%s: no family has a redshift, so the images cannot tell the mass from the distances",
            start->images.text.path);
    cluster_clear(&cluster);
    if (!ok)
        remove(path);
    return ok;
}

bool start_write(const char *images, const char *members, double z_lens, double sigma,
                 const char *path, const struct cluster_options *options, struct fault *fault)
{
    static _Thread_local char names[2][2 * PATH_MAX];
    const struct cluster_options quiet = {.columns = options->columns};
    struct start start = {.cosmology = {70, 0.3, 0.7, -1}, .z_lens = z_lens, .sigma = sigma};
    struct atomic_file out = {0};
    bool ok = (lens_within(z_lens, 1e-3, 5) ||
               fail(fault, FAULT_INVALID, "z_lens is %g, but must be from 0.001 to 5", z_lens)) &&
              (access(path, F_OK) != 0 ||
               fail(fault, FAULT_FILE,
                    "%s exists, and may have been edited: name another, or remove it", path)) &&
              read_catalogues(&start, images, members, &quiet, fault);
    start.mag0 = third_brightest(&start.members);
    ok = ok && name_from(path, images, names[0], fault) &&
         name_from(path, members, names[1], fault) && start_place_halos(&start, fault) &&
         atomic_file_open(&out, path, fault);
    if (ok)
        write_model(out.file, &start, names[0], names[1]);
    ok = ok && atomic_file_commit(&out, fault) && read_back(&start, path, options, fault);
    catalogue_close(&start.images);
    catalogue_close(&start.members);
    free(start.families.items);
    free(start.family_of);
    return ok;
}
