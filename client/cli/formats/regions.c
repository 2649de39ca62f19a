#include "client/cli/formats/regions.h"

#include <string.h>

bool regions_open(struct regions *regions, const char *path, struct fault *fault)
{
    if (!atomic_file_open(&regions->output, path, fault))
        return false;
    fprintf(regions->output.file, "# Region file format: DS9 version 4.1\nglobal width=1\n%s\n",
            regions->reference.known ? "icrs" : "image");
    return true;
}

static void write_position(const struct regions *regions, char before, double x, double y)
{
    const struct lens_grid *grid = &regions->grid;
    struct sky_point sky = sky_from_offset(regions->reference, x, y);
    if (regions->reference.known)
        fprintf(regions->output.file, "%c%.8f,%.8f", before, sky.ra, sky.dec);
    else
        fprintf(regions->output.file, "%c%.4f,%.4f", before,
                1 + (x - grid->xmin) / lens_grid_step_x(grid),
                1 + (y - grid->ymin) / lens_grid_step_y(grid));
}

/* A line that leaves the field goes there and back, since a polygon always closes. */
static void write_polygon(const struct regions *regions, const lensd_vertex *line, int count,
                          bool caustic)
{
    fputs("polygon", regions->output.file);
    for (int i = 0; i < (line->closed != 0 ? count : 2 * count - 1); i++) {
        const lensd_vertex *at = &line[i < count ? i : 2 * count - 2 - i];
        write_position(regions, i ? ',' : '(', caustic ? at->caustic_x : at->x,
                       caustic ? at->caustic_y : at->y);
    }
    fputs(caustic ? ") # color=yellow tag={caustic}\n" : ") # color=red tag={critical}\n",
          regions->output.file);
}

int regions_lines(const struct regions *regions, const lensd_vertex *vertices, int count)
{
    int lines = 0;
    for (int first = 0, end = 0; first < count; first = end) {
        while (end < count && vertices[end].line == vertices[first].line)
            end++;
        if (end - first < 2)
            continue;
        write_polygon(regions, vertices + first, end - first, false);
        write_polygon(regions, vertices + first, end - first, true);
        lines++;
    }
    return lines;
}

void regions_circle(const struct regions *regions, double x, double y, double radius,
                    const char *colour, const char *label)
{
    FILE *file = regions->output.file;
    fputs("circle", file);
    write_position(regions, '(', x, y);
    fprintf(file, ",%g\") # color=%s text={", radius, colour);
    for (; *label; label++) /* these would end the text, or be run by Tcl */
        fputc(strchr("{};#\\[]$\"'", *label) ? '_' : *label, file);
    fputs("}\n", file);
}
