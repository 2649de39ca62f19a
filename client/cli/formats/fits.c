#include "client/cli/formats/fits.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

enum { RECORD = 2880, CARD = 80, CHUNK = 1 << 18 };

static bool fail_file(const struct fits_map *map, struct fault *fault)
{
    return fail(fault, FAULT_FILE, "%s: %s", map->output.path, strerror(errno));
}

static void put_whole(FILE *file, const char *key, int value)
{
    fprintf(file, "%-8s= %20d%50s", key, value, "");
}

static void put_header(const struct fits_map *map, int index, const char *cards)
{
    const struct fits_image *image = &map->images[index];
    FILE *file = map->output.file;
    fprintf(file, "%-80s", index ? "XTENSION= 'IMAGE   '" : "SIMPLE  =                    T");
    put_whole(file, "BITPIX", image->type);
    put_whole(file, "NAXIS", image->planes > 1 ? 3 : 2);
    put_whole(file, "NAXIS1", map->nx);
    put_whole(file, "NAXIS2", map->ny);
    if (image->planes > 1)
        put_whole(file, "NAXIS3", image->planes);
    if (index) {
        put_whole(file, "PCOUNT", 0);
        put_whole(file, "GCOUNT", 1);
        fprintf(file, "EXTNAME = '%-8.8s'%60s", image->name, "");
    } else {
        fprintf(file, "%-80s", "EXTEND  =                    T");
    }
    for (; *cards; cards += CARD)
        if (image->type != FITS_BYTES || strncmp(cards, "BUNIT ", 6) != 0)
            fwrite(cards, CARD, 1, file);
    fprintf(file, "%*s", (int)((RECORD - ftello(file) % RECORD) % RECORD), "");
}

static off_t padded_bytes(const struct fits_map *map, const struct fits_image *image)
{
    off_t bytes = (off_t)map->nx * map->ny * image->planes * (abs(image->type) / 8);
    return (bytes + RECORD - 1) / RECORD * RECORD;
}

bool fits_map_create(struct fits_map *map, const char *path, const char *cards, struct fault *fault)
{
    if (!(map->swept ? atomic_file_open_swept : atomic_file_open)(&map->output, path, fault))
        return false;
    FILE *file = map->output.file;
    struct statvfs disk;
    off_t end = 0;
    for (int i = 0; i < map->count; i++) {
        if (fseeko(file, end, SEEK_SET) != 0)
            return fail_file(map, fault);
        put_header(map, i, cards);
        map->images[i].start = ftello(file);
        end = map->images[i].start + padded_bytes(map, &map->images[i]);
    }
    double room = fstatvfs(fileno(file), &disk) == 0 && disk.f_blocks > 0
                      ? (double)disk.f_bavail * (double)disk.f_frsize
                      : INFINITY;
    if (room < (double)end)
        return fail(fault, FAULT_FILE, "%s would take %.3g GB, and its disk has %.3g GB free", path,
                    (double)end / 1e9, room / 1e9);
    return (fflush(file) == 0 && ftruncate(fileno(file), end) == 0) || fail_file(map, fault);
}

/* FITS is big-endian. */
LENS_CLONED static void swap_bytes(char *restrict to, const char *restrict from, size_t count,
                                   size_t size)
{
    uint64_t wide;
    uint32_t narrow;
    for (size_t i = 0; size == 8 && i < count; i++) {
        memcpy(&wide, from + 8 * i, 8);
        wide = __builtin_bswap64(wide);
        memcpy(to + 8 * i, &wide, 8);
    }
    for (size_t i = 0; size == 4 && i < count; i++) {
        memcpy(&narrow, from + 4 * i, 4);
        narrow = __builtin_bswap32(narrow);
        memcpy(to + 4 * i, &narrow, 4);
    }
    if (size == 1)
        memcpy(to, from, count);
}

bool fits_map_write(const struct fits_map *map, int image, int plane, struct lens_window band,
                    const void *values, int type, struct fault *fault)
{
    _Alignas(64) char chunk[CHUNK];
    float narrowed[CHUNK / sizeof(float)];
    const struct fits_image *own = &map->images[image];
    size_t size = (size_t)abs(own->type) / 8, total = lens_window_pixels(band);
    off_t at =
        own->start + (((off_t)plane * map->ny + band.row) * map->nx + band.column) * (off_t)size;
    for (size_t done = 0, count; done < total; done += count) {
        count = total - done < CHUNK / size ? total - done : CHUNK / size;
        const char *from = (const char *)values + done * (size_t)abs(type) / 8;
        for (size_t i = 0; type != own->type && i < count; i++)
            narrowed[i] = (float)((const double *)from)[i];
        swap_bytes(chunk, type != own->type ? (const char *)narrowed : from, count, size);
        for (size_t sent = 0; sent < count * size;) {
            ssize_t written =
                pwrite(fileno(map->output.file), chunk + sent, count * size - sent, at);
            if (written < 0)
                return fail_file(map, fault);
            sent += (size_t)written;
            at += written;
        }
    }
    return true;
}
