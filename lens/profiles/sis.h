/* Profile 0: the singular isothermal sphere, which is the SIE with no ellipticity. */
#if defined(LENS_DESCRIBE)

LENS_FN int sis_bad_column(const struct lens_halo *halo)
{
    return halo->ellipticity == 0 ? -1 : HALO_ELLIPTICITY;
}

#endif

#define sis_prepare sie_prepare
#define sis_shape sie_shape
#define sis_add sie_add
#define sis_potential sie_potential
