/* Lists a model's sources and items, and counts what they need. */
#ifndef LENS_TERMS_SURVEY_H
#define LENS_TERMS_SURVEY_H

#include "lens/model/resident.h"

/* From the sizes of the tables alone: the sources, and at most how many items and rays. */
void lens_terms_count(struct lens_resident *model);

/* Fills the arrays that those sizes were for. It needs the cells and the families. */
void lens_terms_survey(struct lens_resident *model);

#endif
