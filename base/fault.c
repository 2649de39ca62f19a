#include "base/fault.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void fault_format(struct fault *fault, int code, const char *format, ...)
{
    char message[sizeof fault->message] = "";
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    fault->code = code;
    memcpy(fault->message, message, sizeof message);
}
