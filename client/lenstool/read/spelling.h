/* Words against lists of their spellings, which are separated by spaces. Case is ignored. */
#ifndef CLIENT_LENSTOOL_READ_SPELLING_H
#define CLIENT_LENSTOOL_READ_SPELLING_H

#include <stdbool.h>

bool spelling_has(const char *spellings, const char *word);

/* Whether the word begins with one of them, in the same case. */
bool spelling_begins(const char *stems, const char *word);

/* The index of the list that has the word, or -1. A list may be NULL. */
int spelling_find(const char *const *lists, int count, const char *word);

struct suggestion {
    char word[40]; /* empty while there is none */
    int edits;
};

/* Replaces a zeroed or earlier suggestion by any spelling that is nearer. */
void spelling_suggest(const char *spellings, const char *word, struct suggestion *suggestion);

/* Whether it is near enough to be a slip of the hand. */
bool spelling_is_slip(const char *word, const struct suggestion *suggestion);

/* Whether it starts with the NO by which people switch a line off. */
bool spelling_is_off(const char *word);

#endif
