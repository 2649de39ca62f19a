#include "cpu/resources.h"

#include <stdlib.h>
#include <string.h>

void *cpu_buffer_reserve(struct cpu_buffer *buffer, size_t bytes)
{
    if (bytes > buffer->bytes || !buffer->data) {
        bytes = (bytes / 64 + 1) * 64;
        free(buffer->data);
        buffer->data = aligned_alloc(64, bytes);
        buffer->bytes = buffer->data ? bytes : 0;
        if (buffer->data)
            memset(buffer->data, 0, bytes);
    }
    return buffer->data;
}
