/* Profile 9: a uniform sheet of convergence `kappa`, which is profile 14 with no shear. */
#if defined(LENS_DESCRIBE)

LENS_FN int sheet_bad_column(const struct lens_halo *halo)
{
    return halo->gamma == 0 ? -1 : HALO_GAMMA;
}

#endif

#define sheet_prepare shear_prepare
#define sheet_shape shear_shape
#define sheet_add shear_add
#define sheet_potential shear_potential
