/* Images that a model predicts but is not fitted to, and the marks that papers give their ids. */
#ifndef CLIENT_LENSTOOL_READ_CANDIDATES_H
#define CLIENT_LENSTOOL_READ_CANDIDATES_H

#include "client/lenstool/catalogue/catalogue.h"

/* Whether the file, or its reader's options, makes this image a candidate. */
bool candidates_have(const struct par *par, const char *id);

/* False if one of those ids is not in the catalogue. */
bool candidates_check(const struct par *par, const struct catalogue *images, struct fault *fault);

/* 11.3 for c11.3, 11.3c, 11.3*, 11.3? or (11.3). False if the id has no such mark. */
bool candidates_unmark(const char *id, char plain[CLUSTER_ID_BYTES]);

#endif
