#include "daemon/net/peer.h"

#include "base/text.h"
#include "daemon/net/accounts.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

static ino_t inode_of(int file)
{
    struct stat status;
    return fstat(file, &status) == 0 ? status.st_ino : 0;
}

void peer_identify(struct peer *peer, zmq_msg_t *frame)
{
    static const char local[] = "localhost:";
    *peer = (struct peer){.file = zmq_msg_get(frame, ZMQ_SRCFD), .uid = -1, .pid = -1};
    peer->inode = inode_of(peer->file);
    const char *address = zmq_msg_gets(frame, "Peer-Address");
    if (!address)
        return;
    if (strncmp(address, local, sizeof local - 1) != 0) {
        text_printable(peer->address, sizeof peer->address, address, strlen(address));
        return;
    }
    /* libzmq has appended the kernel's credentials, as uid:gid:pid. */
    peer->uid = strtol(address + sizeof local - 1, NULL, 10);
    peer->pid = strtol(strrchr(address, ':') + 1, NULL, 10);
    account_name(peer->uid, peer->user);
}

/* A copy of the descriptor cannot become another connection's between the check and the call. */
void peer_disconnect(const struct peer *peer)
{
    int copy = fcntl(peer->file, F_DUPFD_CLOEXEC, 0);
    if (copy < 0)
        return;
    if (peer->inode && inode_of(copy) == peer->inode)
        shutdown(copy, SHUT_RDWR);
    close(copy);
}
