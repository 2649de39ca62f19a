#include "daemon/net/accounts.h"

#include "base/text.h"

#include <pthread.h>
#include <pwd.h>
#include <stdio.h>
#include <string.h>

enum { ACCOUNTS = 251 };

/* An entry is not given to another account while it is being looked up. */
static struct account {
    long uid;
    bool pending;
    char name[KEY_OWNER_BYTES];
} accounts[ACCOUNTS];

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void *look_up(void *argument)
{
    struct account *account = argument;
    struct passwd entry, *found = NULL;
    char room[16384];
    getpwuid_r((uid_t)account->uid, &entry, room, sizeof room, &found);
    pthread_mutex_lock(&lock);
    if (found)
        text_printable(account->name, sizeof account->name, found->pw_name, strlen(found->pw_name));
    account->pending = false;
    pthread_mutex_unlock(&lock);
    return NULL;
}

void account_name(long uid, char name[KEY_OWNER_BYTES])
{
    struct account *account = &accounts[(size_t)uid % ACCOUNTS];
    pthread_t thread;
    pthread_mutex_lock(&lock);
    if (!account->pending && (account->uid != uid || !account->name[0])) {
        account->uid = uid;
        snprintf(account->name, sizeof account->name, "%ld", uid);
        account->pending = pthread_create(&thread, NULL, look_up, account) == 0;
        if (account->pending)
            pthread_detach(thread);
    }
    if (account->uid == uid)
        memcpy(name, account->name, KEY_OWNER_BYTES);
    else
        snprintf(name, KEY_OWNER_BYTES, "%ld", uid);
    pthread_mutex_unlock(&lock);
}
