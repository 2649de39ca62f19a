/* The names of local accounts. A directory service may be slow, so nobody waits for one. */
#ifndef DAEMON_NET_ACCOUNTS_H
#define DAEMON_NET_ACCOUNTS_H

#include "proto/keys.h"

/* Gives the number until a thread has found the name. */
void account_name(long uid, char name[KEY_OWNER_BYTES]);

#endif
