/* Finds a row's sources and predictions, and keeps the rays that its terms read. */
#ifndef CPU_CHI2_LOCATE_H
#define CPU_CHI2_LOCATE_H

#include "cpu/chi2/row.h"

/* The row must have been prepared. */
void cpu_row_locate(struct cpu_row *row);

#endif
