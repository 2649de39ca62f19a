/* Opens a FITS file, at the extension that its name may end with: [2], [SCI] or [SCI,2]. */
#ifndef CLIENT_LENSTOOL_FITS_HDU_H
#define CLIENT_LENSTOOL_FITS_HDU_H

#include "base/fault.h"

#include <fitsio.h>
#include <limits.h>

/* Copies the file's own name. Returns what is in the brackets, or NULL. */
const char *hdu_path(const char *given, char path[PATH_MAX]);

/* Sets *chosen if the name had an extension. NULL on failure. */
fitsfile *hdu_open(const char *given, bool *chosen, struct fault *fault);
void hdu_close(fitsfile *file);

/* Says what a status of CFITSIO's means. Always false. */
bool hdu_fail(const char *path, int status, struct fault *fault);

/* The present extension, as a user would name it: [SCI,2], or [1]. */
void hdu_describe(fitsfile *file, char name[FLEN_VALUE + 16]);

#endif
