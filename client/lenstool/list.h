/* A growing array. A zeroed one is empty, and its owner frees `items`. */
#ifndef CLIENT_LENSTOOL_LIST_H
#define CLIENT_LENSTOOL_LIST_H

#include <stdlib.h>
#include <string.h>

struct par_list {
    void *items;
    int count, capacity;
};

/* A zeroed item at the end; NULL if out of memory. */
static inline void *par_list_add(struct par_list *list, size_t size)
{
    if (list->count == list->capacity) {
        void *grown = realloc(list->items, (2 * (size_t)list->capacity + 8) * size);
        if (!grown)
            return NULL;
        list->items = grown;
        list->capacity = 2 * list->capacity + 8;
    }
    return memset((char *)list->items + size * list->count++, 0, size);
}

#endif
