/* LENSTOOL's files: what they mean, how people save them, and what is wrong with them. */
#include "support/check.h"

#include "client/lenstool/write/writers.h"
#include "support/process.h"
#include "support/scene.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#define RUNMODE "runmode\nreference 3 150 -60\nend\n"
#define COSMOLOGY "cosmology\nH0 70\nomegaM 0.3\nomegaX 0.7\nend\n"
#define HALO(keys) "potential\nprofile 81\nv_disp 900\nz_lens 0.4\n" keys "end\n"
#define IMAGE(keys) "image\nmultfile 1 images.cat\n" keys "end\n"
#define POTFILE(keys) "potfile\nfilein 1 members.cat\nmag0 19\nsigma 0 200\ncut 0 10\n" keys "end\n"
#define MODEL(sections) sections RUNMODE COSMOLOGY "finish\n"
#define RELATIVE "#REFERENCE 3 150 -60\n"
#define PAIR RELATIVE "1.1 9 1 0.2 0.8 0 2 25\n1.2 -7 2 0.1 0.1 0 2 25\n"
#define MEMBERS "1 3 4 2 1 30 21.5 0\n2 -5 6 0.1 0.1 0 19 0\n"

static char warnings[4096];
static struct fault fault;
static struct scene scene;

static void keep_warning(void *user, const char *message)
{
    (void)user;
    snprintf(warnings + strlen(warnings), sizeof warnings - strlen(warnings), "%s\n", message);
}

static bool read_path(const char *path, const char *best)
{
    scene_free(&scene);
    scene = (struct scene){0};
    warnings[0] = '\0';
    bool ok = cluster_read(&scene.cluster, path,
                           &(struct cluster_options){.best = best, .warn = keep_warning}, &fault);
    if (ok)
        scene_compile(&scene);
    return ok;
}

static bool read_texts(const char *par, const char *images, const char *members)
{
    scratch_file("images.cat", images ? images : PAIR);
    scratch_file("members.cat", members ? members : MEMBERS);
    return read_path(scratch_file("model.par", par), NULL);
}

#define assert_reads(par, images, members)                                                         \
    check(read_texts(par, images, members), "%s", fault.message)

TEST(distances_match_closed_forms)
{
    struct lens_cosmology flat = {70, 1, 0, -1, 0, 0}, empty = {70, 0, 0, -1, 0, 0},
                          closed = {70, 2, 0, -1, 0, 0};
    struct lens_cosmology dark_as_matter = {70, 0.3, 0.7, 0, 0, 0},
                          evolving = {70, 0.3, 0.7, -0.9, 0.4, 1};
    for (int i = 0; i < 4; i++) {
        double z = (double[]){0.01, 0.4, 3, 20}[i];
        assert_near(lens_comoving(&flat, z), 2 * (1 - 1 / sqrt(1 + z)), 1e-13);
        assert_near(lens_comoving(&dark_as_matter, z), 2 * (1 - 1 / sqrt(1 + z)), 1e-13);
        assert_near(lens_transverse(&empty, lens_comoving(&empty, z)), z * (1 + z / 2) / (1 + z),
                    1e-10);
        assert_near(lens_transverse(&closed, lens_comoving(&closed, z)), z / (1 + z),
                    1e-12); /* Mattig */
    }
    double sum = 0;
    for (int i = 0; i < 30000; i++) {
        double z = (i + 0.5) * 1e-4, dark = pow(1 + z, 3 * 0.5) * exp(-3 * 0.4 * z / (1 + z));
        sum += 1e-4 / sqrt(0.3 * pow(1 + z, 3) + 0.7 * dark);
    }
    assert_near(lens_comoving(&evolving, 3), sum, 1e-9);
}

TEST(units_and_defaults)
{
    assert_reads(
        MODEL(HALO("core_radius 9\ncore_radius_kpc 53.73\ncut_radius 50\ncut_radius_kpc 0\n")
                  HALO("")),
        NULL, NULL);
    assert_near(scene.halos[0].core, 10, 0.002);
    assert_true(scene.halos[0].cut == 50 && scene.halos[1].profile == 8);
    assert_true(scene.cluster.field[0] == -20 && scene.cluster.forme == -1);
    assert_contains(warnings, "the radius in kpc on line");
    assert_reads(HALO("") "fini\n", NULL, NULL);
    assert_contains(warnings, "H0 = 50");
    assert_reads("runmode\nreference 1 23:59:59 -00:30:00\nend\n" HALO(
                     "x_centre_wcs 0.01\ny_centre_wcs -0.49\n") COSMOLOGY,
                 NULL, NULL);
    assert_near(scene.halos[0].x, -(36 + 15) * cos(0.5 * LENS_DEGREE), 1e-7);
    assert_near(scene.halos[0].y, 36, 1e-7);
    assert_contains(warnings, "no 'finish'");
}

TEST(members_follow_the_scaling_relations)
{
    assert_reads(MODEL(POTFILE("core 0.1\nslope 0 2\nvdslope 0 5\n")), NULL, NULL);
    assert_near(scene.halos[0].v_disp, 200 * pow(0.1, 0.2), 1e-10);
    assert_near(scene.halos[0].cut, 1, 1e-12);
    assert_near(scene.halos[0].core, 0.1 * sqrt(0.1), 1e-12);
    assert_near(scene.halos[0].ellipticity, 0.6, 1e-15);
    assert_true(scene.halos[1].ellipticity == 0);
    assert_reads(MODEL("grid\nnlens 2\nend\n" HALO("") POTFILE("")), NULL,
                 "#REFERENCE 0\n7 149.99 -59.99 1 1 0 19\n8 150 -60 1 1 0 19 0\n");
    assert_int_equal(scene.count, 2);
    assert_near(scene.halos[1].x, 18, 1e-7);
    assert_contains(warnings, "drops 1");
}

TEST(families_and_their_redshifts)
{
    assert_reads(MODEL(HALO("") IMAGE("z_m_limit 1 2.1a 3 1 1 5 0.1\nz_m_limit 2 A.0 0 4 0 0\n")),
                 PAIR "2.1a 1 9 1 1 0 0 0\n3 5 5 1 1 0 0 0\n2.1b 1 -9 1 1 0 0 0\n3 6 6 1 1 0 0 0\n"
                      "1.10 8 8 1 1 0 2 0\nA.1 2 2 1 1 0 0 0\nA.2 3 3 1 1 0 0 0\n",
                 NULL);
    assert_int_equal(scene.model->family_count, 5);
    assert_int_equal(scene.model->parameter_count, 1);
    assert_contains(warnings, "1.10 is a family by itself");
    const double expected[] = {2, 2.5, 2.5, 2, 4};
    for (int family = 0; family < 5; family++)
        assert_true(lens_row_redshift(scene.model, (double[]){2.5}, family) == expected[family]);
    assert_true(scene.model->images[0].sigma == 0.2);
    assert_reads(MODEL(HALO("") IMAGE("forme -10\n")), NULL, NULL);
    assert_near(scene.model->images[0].sigma, 0.4, 1e-15);
}

TEST(limits_go_by_position)
{
    assert_reads(MODEL(HALO("")
                           HALO("") "limit 2\ncore_radius_kpc 3 53.73 5.373\nx_centre 0 1 2\nend\n"
                                    "cosmolimit\nomegaM 1 0.1 0.9\nend\n" IMAGE("")),
                 NULL, NULL);
    const struct lens_parameter *parameters = scene.cluster.model.parameters;
    assert_contains(warnings, "though its label '2' names that on line 6");
    assert_int_equal(scene.model->parameter_count, 2);
    assert_string_equal(parameters[0].name, "O1 : rc");
    assert_near(parameters[0].b, 1, 1e-3);
    assert_near(lens_row_efficiency(scene.model, (double[]){1, 0.3}, 0), 0.700465731942,
                1e-11); /* astropy */
    assert_near(lens_row_efficiency(scene.model, (double[]){1, 0.8}, 0), 0.646277901444, 1e-11);
    assert_reads(MODEL("grid\nnlens_opt 0\nend\n" HALO("") "limit\nv_disp 1 1 2\nend\n"), NULL,
                 NULL);
    assert_int_equal(scene.model->parameter_count, 0);
}

TEST(best_par_is_written_and_read_back)
{
    struct scene free = scene_read(EXAMPLES "cluster/input.par", NULL);
    struct samples truth;
    struct lens_halo halos[203] = {{0}};
    must(bayes_read(&free.cluster, EXAMPLES "cluster/truth.dat", &truth, &fault) &&
             best_write(&(struct writing){&free.cluster, free.model, truth.parameters},
                        scratch("best.par"), &fault) &&
             lens_resident_halos(free.model, truth.parameters, halos, &fault) &&
             read_path(EXAMPLES "cluster/input.par", scratch("best.par")),
         &fault);
    assert_true(scene.count == 203 && scene.model->parameter_count == 0 && !warnings[0]);
    for (size_t i = 0; i < (size_t)COUNT(halos) * HALO_COLUMNS; i++)
        assert_near(((double *)scene.halos)[i], ((double *)halos)[i], 1e-11);
    assert_true(lens_row_redshift(scene.model, NULL, 3) == 2.1);

    assert_false(bayes_read(&free.cluster, scratch_file("short.dat", "#Nsample\n#Chi2\n1 2\n"),
                            &truth, &fault));
    assert_contains(fault.message, "short.dat:3: no # line above names the column 'O1 : x'");
    lensd_free(truth.parameters);
    lensd_free(truth.chi2);
    scene_free(&free);
}

TEST(the_inputs_finer_reference_is_kept)
{
    const char *input =
        scratch_file("in.par", "runmode\nreference 3 150.0000004 -60\nend\n" HALO("") COSMOLOGY);
    assert_true(read_path(input, scratch_file("best.par", MODEL(HALO("")))));
    assert_true(scene.cluster.reference.ra == 150.0000004);
    assert_true(read_path(
        input, scratch_file("best.par", "runmode\nreference 3 150.1 -60\nend\n" HALO(""))));
    assert_true(scene.cluster.reference.ra == 150.1);
}

enum style {
    CRLF,
    OLD_MAC,
    BOM,
    UTF16_LE,
    UTF16_BE,
    LATIN_1,
    TABS,
    BLANKS,
    UPPER,
    NO_NEWLINE,
    STYLES
};

static void put(FILE *file, int c, int style)
{
    if (style == UTF16_BE)
        fputc(0, file);
    fputc(c, file);
    if (style == UTF16_LE)
        fputc(0, file);
}

static const char *save_as(const char *name, const char *text, int style)
{
    static const char *const starts[STYLES] = {[BOM] = "\xef\xbb\xbf",
                                               [UTF16_LE] = "\xff\xfe",
                                               [UTF16_BE] = "\xfe\xff",
                                               [LATIN_1] = "# mod\xe8le \xe0 z\xe9ro\n"};
    const char *path = scratch(name);
    FILE *file = fopen(path, "we");
    check(file, "%s", path);
    fputs(starts[style] ? starts[style] : "", file);
    for (const char *c = text; *c && (c[1] || style != NO_NEWLINE); c++)
        if (*c == '\n' && (style == CRLF || style == OLD_MAC || style == BLANKS))
            fputs(style == CRLF ? "\r\n" : style == OLD_MAC ? "\r" : "  \n\n \t\n ", file);
        else
            put(file, style == UPPER ? toupper(*c) : style == TABS && *c == ' ' ? '\t' : *c, style);
    fclose(file);
    return path;
}

TEST(files_read_alike_however_they_were_saved)
{
    static const char english[] =
        MODEL(HALO("ellipticity 0.3\ncut_radius 90\n") "image\nmultfile 1 1.2\nform -2\nend\n"
                                                       "potfile0 all\nfilein 1 3.4 0\nmag0 "
                                                       "19\nsigma 0 200\ncut 0 10\nend\n");
    scratch_file("1.2", PAIR);
    scratch_file("3.4", MEMBERS);
    struct scene clean = scene_read(scratch_file("clean.par", english), NULL);
    for (int style = 0; style <= STYLES; style++) {
        const char *path;
        if (style < STYLES) {
            save_as("1.2", PAIR, style);
            save_as("3.4", "id x y a b angle mag lum\n" MEMBERS, style);
            path = save_as("saved.par", english, style);
        } else {
            scratch_file("mes images 2.cat", PAIR);
            scratch_file("3.4", MEMBERS);
            path = scratch_file("en fran\xc3\xa7"
                                "ais.par",
                                RUNMODE
                                "potentiel 1 l'amas\nprofil 81\nv_disp 900 # km/s\nz_lens 0.4\n"
                                "ellipticite 0.3 0 0\ncut_radius 90\nend\nimage\nmultfile 7 mes "
                                "images 2.cat\nforme -2\nend\n"
                                "potfile\nfilein 1 \"3.4\"\nmag0 19\nsigma 0 200 0\ncut 0 "
                                "10\nend\ngrande\nprofil 0 0\nend\n"
                                "cosmologie\nH0 70\nomega 0.3\nlambda 0.7\nend\nfini\n");
        }
        check(read_path(path, NULL), "style %d: %s", style, fault.message);
        check(style == NO_NEWLINE ? strstr(warnings, "no newline") != NULL : !warnings[0],
              "style %d: %s", style, warnings);
        assert_true(scene.model->bytes == clean.model->bytes && scene.model->weighted);
        assert_memory_equal(scene.model->block, clean.model->block, clean.model->bytes);
    }
    scene_free(&clean);
}

TEST(bad_files_name_the_place_and_the_cause)
{
    static const char *const cases[][4] = {
        {"model.par:5: x_centre: '1,5' has a comma", MODEL(HALO("x_centre 1,5\n"))},
        {"model.par:5: unknown key 'x_centr'", MODEL(HALO("x_centr 1\n"))},
        {"model.par:5: angle_pos: 'nan' is not a finite", MODEL(HALO("angle_pos nan\n"))},
        {"model.par:5: y_centre is missing a value", MODEL(HALO("y_centre\n"))},
        {"model.par:5: ellipticity is 1,", MODEL(HALO("ellipticity 1\n"))},
        {"model.par:6: cut_radius is 2,", MODEL(HALO("core_radius 2\ncut_radius 2\n"))},
        {"model.par:5: profile is 15 (Einasto)", MODEL(HALO("profile 15\n"))},
        {"model.par:1: this potential has no v_disp", MODEL("potential\nprofile 1\nend\n")},
        {"model.par:1: unknown section 'potantial'", MODEL("potantial\nend\n")},
        {"model.par:1: this section has no 'end'", "potential\nprofile 1\nv_disp 90"},
        {"model.par:2: 'potential' is out of place", MODEL("cline\n" HALO(""))},
        {"model.par: the file is empty", ""},
        {"model.par: there is no potential", MODEL("")},
        {"model.par:7: prior 2 is not supported", MODEL(HALO("") "limit\nv_disp 2 1 2\nend\n")},
        {"model.par:7: a uniform prior from 2 to 2", MODEL(HALO("") "limit\nv_disp 1 2 2\nend\n")},
        {"model.par:6: vdscatter is not supported", MODEL(POTFILE("vdscatter 1 0.1 2\n"))},
        {"absent.cat: No such file", MODEL(HALO("") "image\nmultfile 1 absent.cat\nend\n")},
        {"images.cat: the catalogue is empty", MODEL(HALO("") IMAGE("")), RELATIVE},
        {"images.cat:4: 7 columns", MODEL(HALO("") IMAGE("")), PAIR "1.3 1 1 1 1 0 25\n"},
        {"images.cat:4: x: '1,5' has a comma", MODEL(HALO("") IMAGE("")),
         PAIR "1.3 1,5 1 1 1 0 2 25\n"},
        {"images.cat:4: family 2 has no redshift", MODEL(HALO("") IMAGE("")),
         PAIR "2.1 1 1 1 1 0 0 0\n"},
        {"images.cat:4: image 1.3 has redshift 3", MODEL(HALO("") IMAGE("")),
         PAIR "1.3 1 1 1 1 0 3 0\n"},
        {"images.cat:1: as degrees", MODEL(HALO("") IMAGE("")), "1.1 9 1 1 1 0 2 0\n"},
        {"members.cat:1: 7 columns", MODEL(POTFILE("")), NULL, "1 3 4 2 1 21.5 0\n"},
    };
    for (int i = 0; i < COUNT(cases); i++) {
        check(!read_texts(cases[i][1], cases[i][2], cases[i][3]), "accepted: %s", cases[i][0]);
        assert_contains(fault.message, cases[i][0]);
    }
    assert_reads(MODEL(HALO("") "vfield\ntype 1\nend\n"), NULL, NULL);
    assert_contains(warnings, "type is left out");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(distances_match_closed_forms),
        cmocka_unit_test(units_and_defaults),
        cmocka_unit_test(members_follow_the_scaling_relations),
        cmocka_unit_test(families_and_their_redshifts),
        cmocka_unit_test(limits_go_by_position),
        cmocka_unit_test(best_par_is_written_and_read_back),
        cmocka_unit_test(the_inputs_finer_reference_is_kept),
        cmocka_unit_test(files_read_alike_however_they_were_saved),
        cmocka_unit_test(bad_files_name_the_place_and_the_cause),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
