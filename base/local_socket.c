#include "base/local_socket.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

int local_socket_probe(const char *path)
{
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    if (strlen(path) > LOCAL_SOCKET_MAX_PATH)
        return ENAMETOOLONG;
    memcpy(name.sun_path, path, strlen(path));
    int file = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (file < 0)
        return errno;
    int error = connect(file, (struct sockaddr *)&name, sizeof name) == 0 ? 0 : errno;
    close(file);
    return error == EAGAIN ? 0 : error; /* a full backlog has a listener */
}
