"""The functions of lensd.h that this package calls. A test compares them with that header."""

import ctypes
import re
from typing import Any

# Without the prefix lensd_. `text` is a const char *, and a star is any other pointer.
_DECLARATIONS = """
text version();
size_t sizeof(text type);
void free(*memory);
text error_name(int code);
*model_read(text path, *options, *error);
*model_start(text members, text path, *options, *error);
text table_name(int table);
int table_column(int table, int column, double profile, *description);
*model_new(*parts, *error);
void model_destroy(*model);
*model_describe(*model);
text model_hash(*model);
text model_image_id(*model, int image);
text model_family_name(*model, int image);
text model_input(*model, int index);
text model_halo_label(*model, int halo);
*model_table(*model, int table, *rows);
void model_ranges(*model, *ranges);
double model_prior_kpc(*model, int parameter);
int model_method(*model);
int model_halos(*model, *parameters, *halos, *error);
int model_efficiency(*model, *parameters, double z, *efficiency, *error);
double model_kpc_per_arcsec(*model, *parameters);
int model_write(*model, text path, *options, *error);
*objects_read(*model, text path, *options, *count, *error);
*catalogue_read(*model, text path, *options, *error);
int bayes_read(*model, text path, *parameters, *chi2, *rows, *error);
int bayes_write(*model, text path, *parameters, *chi2, *log_likelihood, int rows, *error);
*model_save(*model, *size, *error);
*model_restore(*bytes, size_t size, *error);
*connect(*options, *error);
void disconnect(*client);
text endpoint(*client);
int is_private(*client);
int wait(*call, double seconds, *report, *error);
void end(*call);
int finish(*call, *report, *error);
*status(*client, *json, *error);
*cancel_client(*client, uint64 number, *error);
*gradient(*client, *halos, int halo_count, *options, *values, *mask, *error);
*points(*client, *halos, int halo_count, *xy, int count, int precision, int derivatives, *values,
    *error);
*model_images(*client, *model, *parameters, double x, double y, double z, *search, *images, *count,
    *error);
*rays(*client, *model, *parameters, int rows, *points, int count, int flags, *rays, *error);
int model_residual_count(*model);
*chi2_derivatives(*client, *model, *options, *parameters, int rows, *results, *predictions,
    *gradients, *jacobians, *error);
int chain_check(*client, *model, *parameters, *chi2, int rows, *error);
*sample(*client, *model, *chi2, *options, *coordinates, *chains, int count, *results, *error);
*descend(*client, *model, *chi2, *options, *axes, *chains, int count, *results, *error);
*solve(*client, *model, *chi2, *options, *axes, *chains, int count, *results, *error);
int magnify(*client, *study, *points, int count, *results, *error);
int mass(*client, *study, double x, double y, *radii, int count, int in_kpc, *masses, *error);
int einstein_radius(*client, *study, *centre, double z, *radius, *error);
int predict(*client, *study, *point, int family, *images, *count, *error);
*image_open(*model, text path, *options, *error);
void image_close(*image);
*image_pixels(*image);
int image_place(*image, *band, *xy);
*map_header(*study, *map, *like, *error);
int map(*client, *study, *map, *error);
int critical_lines(*client, *study, *map, *vertices, *count, *error);
int redshifts(*client, *study, *images, int count, double sigma, *families, *family_count,
    *counterparts, *error);
int areas(*client, *study, *options, *areas, *error);
*delens(*client, *study, *image, *options, *error);
void delensed_destroy(*delensed);
int write_chires(*client, *study, *options, text path, *error);
"""
_TYPES = {
    "*": ctypes.c_void_p,
    "text": ctypes.c_char_p,
    "int": ctypes.c_int,
    "double": ctypes.c_double,
    "size_t": ctypes.c_size_t,
    "uint64": ctypes.c_ulonglong,
    "void": None,
}

PROTOTYPES: dict[str, tuple[Any, list[Any]]] = {
    f"lensd_{name}": (_TYPES[result], [_TYPES[t] for t in re.findall(r"(\*|\w+(?= ))", arguments)])
    for result, name, arguments in re.findall(r"(\*|\w+\b) ?(\w+)\(([^)]*)\);", _DECLARATIONS)
}
