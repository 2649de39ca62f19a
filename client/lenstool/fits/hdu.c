#include "client/lenstool/fits/hdu.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

const char *hdu_path(const char *given, char path[PATH_MAX])
{
    const char *bracket = strrchr(given, '[');
    bool suffixed = bracket && given[strlen(given) - 1] == ']' && access(given, F_OK) != 0;
    snprintf(path, PATH_MAX, "%.*s", suffixed ? (int)(bracket - given) : PATH_MAX, given);
    return suffixed ? bracket + 1 : NULL;
}

bool hdu_fail(const char *path, int status, struct fault *fault)
{
    char cause[FLEN_STATUS];
    fits_get_errstatus(status, cause);
    return fail(fault, FAULT_FILE, "%s: %s", path, cause);
}

static bool move_to(fitsfile *file, const char *extension)
{
    char name[FLEN_VALUE], *end;
    int status = 0;
    long number = strtol(extension, &end, 10);
    if (end > extension && *end == ']')
        return number >= 0 && number < 100000 &&
               !fits_movabs_hdu(file, (int)number + 1, NULL, &status);
    size_t length = strcspn(extension, ",]");
    snprintf(name, sizeof name, "%.*s", (int)length, extension);
    number = extension[length] == ',' ? strtol(extension + length + 1, &end, 10) : 0;
    return (extension[length] == ']' || (*end == ']' && number > 0 && number < 100000)) &&
           !fits_movnam_hdu(file, ANY_HDU, name, (int)number, &status);
}

fitsfile *hdu_open(const char *given, bool *chosen, struct fault *fault)
{
    char path[PATH_MAX];
    const char *extension = hdu_path(given, path);
    fitsfile *file = NULL;
    int status = 0;
    *chosen = extension;
    /* This form reads no filters or URLs into the name. */
    if (fits_open_diskfile(&file, path, READONLY, &status)) {
        hdu_fail(path, status, fault);
        return NULL;
    }
    if (!extension || move_to(file, extension))
        return file;
    hdu_close(file);
    fault_format(fault, FAULT_FILE, "%s has no extension [%.80s", path, extension);
    return NULL;
}

void hdu_close(fitsfile *file)
{
    int status = 0;
    if (file)
        fits_close_file(file, &status);
}

void hdu_describe(fitsfile *file, char name[FLEN_VALUE + 16])
{
    char own[FLEN_VALUE];
    int status = 0, number = 1;
    if (fits_read_key(file, TSTRING, "EXTNAME", own, NULL, &status))
        snprintf(name, FLEN_VALUE + 16, "[%d]", fits_get_hdu_num(file, &number) - 1);
    else if (fits_read_key(file, TINT, "EXTVER", &number, NULL, &status))
        snprintf(name, FLEN_VALUE + 16, "[%s]", own);
    else
        snprintf(name, FLEN_VALUE + 16, "[%s,%d]", own, number);
}
