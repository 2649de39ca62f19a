/* Whether anybody listens on a Unix socket, which ZeroMQ itself never says. */
#ifndef BASE_LOCAL_SOCKET_H
#define BASE_LOCAL_SOCKET_H

enum { LOCAL_SOCKET_MAX_PATH = 107 };

/* 0 if somebody does, or else the errno of connecting. */
int local_socket_probe(const char *path);

#endif
