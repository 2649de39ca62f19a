/* Finds a daemon and connects to it; and the small things that the whole library uses. */
#include "client/lib/internal.h"

#include "base/local_socket.h"
#include "base/text.h"

#include <errno.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int export_fault(const struct fault *fault, lensd_error *error)
{
    error->code = fault->code;
    text_printable(error->message, sizeof error->message, fault->message, strlen(fault->message));
    return error->code;
}

bool import_options(void *ours, size_t size, const void *theirs, struct fault *fault)
{
    size_t given = theirs ? *(const size_t *)theirs : 0;
    memset(ours, 0, size);
    if (theirs && given < sizeof(size_t))
        return fail(fault, FAULT_INVALID,
                    "an options struct has no size: start it with LENSD_INIT");
    if (theirs)
        memcpy(ours, theirs, given < size ? given : size);
    return true;
}

const char *lensd_version(void)
{
    return LENSD_VERSION_STRING;
}

void lensd_free(void *memory)
{
    free(memory);
}

const char *lensd_error_name(int code)
{
    return code >= 0 && code < FAULT_CODES ? proto_fault_names[code] : "unknown";
}

int lensd_keygen(const char *name, lensd_error *error)
{
    struct fault fault;
    return proto_key_generate(name, &fault) ? LENSD_OK : export_fault(&fault, error);
}

static const char *given_or_environment(const char *given, const char *variable)
{
    const char *value = given ? given : getenv(variable);
    return value && *value ? value : NULL;
}

static bool choose_endpoint(lensd_client *client, const char *named, struct fault *fault)
{
    char *endpoint = client->connection.endpoint;
    size_t size = sizeof client->connection.endpoint;
    if (named)
        return snprintf(endpoint, size, "%s", named) < (int)size ||
               fail(fault, FAULT_INVALID, "the endpoint is too long");
    int error = local_socket_probe(PROTO_SYSTEM_SOCKET);
    if (error == EACCES)
        return fail(fault, FAULT_DENIED,
                    "you may not use the service at " PROTO_SYSTEM_SOCKET
                    ": ask to join its group");
    if (error && !private_daemon_start(&client->daemon, fault))
        return false;
    snprintf(endpoint, size, "ipc://%s/" PROTO_PRIVATE_SOCKET,
             error ? client->daemon.directory : PROTO_SYSTEM_DIRECTORY);
    return true;
}

static bool read_keys(struct connection *connection, const lensd_client_options *options,
                      struct fault *fault)
{
    const char *key = given_or_environment(options->key, "LENSD_KEY");
    const char *server = given_or_environment(options->server_key, "LENSD_SERVER_KEY");
    if ((!key && !server) || strncmp(connection->endpoint, "tcp://", 6) != 0)
        return true;
    if (!key || !server)
        return fail(fault, FAULT_INVALID, "CURVE needs both our key and the server's");
    connection->curve = true;
    return proto_key_read_secret(key, &connection->secret, &connection->public_key, fault) &&
           proto_key_read_public(server, &connection->server, fault);
}

static bool set_up(lensd_client *client, const lensd_client_options *given, struct fault *fault)
{
    lensd_client_options options;
    TAILQ_INIT(&client->unsent);
    TAILQ_INIT(&client->sent);
    if (!import_options(&options, sizeof options, given, fault))
        return false;
    if (!(options.timeout >= 0 && options.deadline >= 0))
        return fail(fault, FAULT_INVALID, "timeout and deadline must not be negative");
    client->timeout = options.timeout;
    client->deadline = options.deadline > 0 ? options.deadline : INFINITY;
    const char *name = options.name ? options.name : program_invocation_short_name;
    text_printable(client->name, sizeof client->name, name, strlen(name));
    return choose_endpoint(client, given_or_environment(options.endpoint, "LENSD_ENDPOINT"),
                           fault) &&
           connection_check_access(&client->connection, fault) &&
           read_keys(&client->connection, &options, fault) &&
           connection_open(&client->connection, fault);
}

lensd_client *lensd_connect(const lensd_client_options *options, lensd_error *error)
{
    struct fault fault;
    lensd_client *client = calloc(1, sizeof *client);
    if (client ? set_up(client, options, &fault) : fail_memory(&fault))
        return client;
    lensd_disconnect(client);
    export_fault(&fault, error);
    return NULL;
}

void lensd_disconnect(lensd_client *client)
{
    if (!client)
        return;
    connection_close(&client->connection);
    private_daemon_stop(&client->daemon);
    sodium_memzero(client, sizeof *client);
    free(client);
}

const char *lensd_endpoint(const lensd_client *client)
{
    return client->connection.endpoint;
}

int lensd_is_private(const lensd_client *client)
{
    return client->daemon.pid > 0;
}
