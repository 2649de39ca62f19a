/* The vocabulary of LENSTOOL 6.8, what is known of version 8's, and our own few keys. */
#include "client/lenstool/read/keys.h"

/* LENSTOOL keeps several of these in one variable: see take_synonyms() in potentials.c. */
const char *const par_potential_keys[PAR_POTENTIAL_KEYS] = {
    [HALO_PROFILE] = "profile profil",
    [HALO_X] = "x_centre x_center",
    [HALO_Y] = "y_centre y_center",
    [HALO_ELLIPTICITY] = "ellipticity ellipticite ellipticité",
    [HALO_ANGLE] = "angle_pos",
    [HALO_CORE] = "core_radius scale_radius re eff_radius",
    [HALO_CUT] = "cut_radius r200 virial_radius",
    [HALO_V_DISP] = "v_disp",
    [HALO_GAMMA] = "gamma",
    [HALO_KAPPA] = "kappa",
    [HALO_CONCENTRATION] = "concentration c beta",
    [HALO_M200] = "m200 virial_mass",
    [HALO_MAGNITUDE] = "mag",
    [PAR_CORE_KPC] = "core_radius_kpc scale_radius_kpc re_kpc eff_radius_kpc",
    [PAR_CUT_KPC] = "cut_radius_kpc r200_kpc virial_radius_kpc",
    [PAR_ALPHA] = "alpha exponent exposant",
    [PAR_INDEX] = "n",
    [PAR_MASS] = "masse mass",
    [PAR_SHEET] = "pmass rhos",
    [PAR_SIGMA_E] = "sigma_e",
    [PAR_RA] = "x_centre_wcs",
    [PAR_DEC] = "y_centre_wcs",
    [PAR_ELLIP_POT] = "ellip_pot",
    [PAR_Z_LENS] = "z_lens zlens",
    [PAR_OBSERVED] = "observed",
};

static const char *const potfile_keys[POTFILE_KEYS] = {
    [GROUP_SIGMA] = "sigma",
    [GROUP_CUT] = "cut",
    [GROUP_CORE] = "core",
    [GROUP_SLOPE] = "slope m200slope",
    [GROUP_VDSLOPE] = "vdslope c200slope",
    [GROUP_MAG0] = "mag0 r200",
    [POT_CUT_KPC] = "cutkpc",
    [POT_CORE_KPC] = "corekpc",
    [POT_TYPE] = "type",
    [POT_Z_LENS] = "zlens z_lens",
    [POT_VDSCATTER] = "vdscatter vdscat",
    [POT_RCUTSCATTER] = "rcutscatter rcutscat",
    [POT_FILE] = "filein",
    [POT_AMPLITUDE] = "amplitude",
    [POT_START] = "start",
    [POT_COLUMNS] = "columns",
    [POT_OBSERVED] = "observed",
};

static const char *const cosmology_keys[COSMO_COLUMNS + 1] = {
    "H0",     "omegaM omega", "omegaX lambda omegaL", "wX w0 q", "wa w1 n delta",
    "omegaK", "model modele",
};

static const char *const image_keys[IMAGE_KEYS] = {
    [KEY_MULTFILE] = "multfile",
    [KEY_FORME] = "forme form",
    [KEY_SIGMA] = "sigposArcsec",
    [KEY_START_SIGMA] = "start_sigpos",
    [KEY_VARIANCE] = "sigpos",
    [KEY_REDSHIFT] = "z_m_limit",
    [KEY_FAMILY_Z] = "family_redshift",
    [KEY_CRITIC] = "critic",
    [KEY_DELAY] = "time_delay",
    [KEY_FLUX_ERROR] = "Dmag",
    [KEY_AREA_ERROR] = "sigamp",
    [KEY_ARCLETS] = "arcletstat",
    [KEY_SHEARS] = "shears",
    [KEY_SHAPE_NOISE] = "sigell",
    [KEY_ARCLET_Z] = "z_arclet",
    [KEY_ARCLET_LIMIT] = "z_a_limit",
    [KEY_MAGNIFICATIONS] = "magnifications",
    [KEY_DISPERSIONS] = "dispersions",
    [KEY_TAILS] = "heavy_tails",
    [KEY_CANDIDATES] = "candidates candidate",
    [KEY_COLUMNS] = "columns",
};

static const char *const runmode_keys[RUNMODE_KEYS] = {"reference référence", "inverse",
                                                       "seeing imseeing", "main_plane"};
static const char *const grid_keys[GRID_KEYS] = {"nlens nlentille", "nlens_opt nlentille_opt",
                                                 "nmsgrid"};
static const char *const field_keys[] = {"xmin", "xmax", "ymin", "ymax", "dmax"};

/* phi and rc_slope belong to profiles that are refused, and a and b to such modes of filein. */
const struct section par_sections[SECTIONS] = {
    {"potential potentiel", "potent", par_potential_keys, PAR_POTENTIAL_KEYS,
     "identity nid phi rc_slope", "X-ray"},
    {"limit", "limit", par_potential_keys, PAR_POTENTIAL_KEYS, "identity phi rc_slope"},
    {"potfile", "potfile", potfile_keys, POTFILE_KEYS, "a b m200 c200",
     "slope_FJ Zero_point_FP slope_SB Factor_Re pivot_sigma pivot_mu", "select"},
    {"cosmology cosmologie", "cosmolog", cosmology_keys, COSMO_COLUMNS + 1},
    {"cosmolimit", "cosmolimit", cosmology_keys, COSMO_COLUMNS},
    {"runmode", "runmode", runmode_keys, RUNMODE_KEYS,
     "* arclet image source sourceof corshear local study fake meanz verbose grille sort minchi0 "
     "shearfield amplifield shear poten mass dpl curv ampli time prop propradius pixel cube marker "
     "radialprop profil chi2"},
    {"grid grille", "grille grid", grid_keys, GRID_KEYS,
     "nombre number polaire polar nlens_crit nlentille_crit sp_exc echant spline"},
    {"image", "image", image_keys, IMAGE_KEYS,
     "mult_wcs newton adjust n_MonteCarlo optMC iterations tosses_sq squares_par nfilt npixseeing "
     "seeing",
     NULL, "shearmap sourcefit z_opt"},
    {"field champ", "champ", field_keys, 5, "lmin lmax"},
    {"source cline grande large observ mass inverse", "source cline grande observ",
     .skipped = "* grid limitLow limitHigh"},
    {"cleanlens cleanset", "cleanlens", .skipped = "*", .left_out = "cleanset"},
    {"dynfile vfield vfieldlimit shapemodel shapelimit X-ray kappa",
     "dynfile vfield shapemodel shapelimit", .left_out = "*"},
    {"multiscale", "multiscale", .refused = "threshold levels param gridfile"},
};
