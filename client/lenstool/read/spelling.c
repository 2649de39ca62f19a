#include "client/lenstool/read/spelling.h"

#include "lens/portable.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

enum { LONGEST = 39 };

bool spelling_has(const char *spellings, const char *word)
{
    size_t length = strlen(word);
    while (spellings && *spellings) {
        size_t span = strcspn(spellings, " ");
        if (span == length && strncasecmp(word, spellings, span) == 0)
            return true;
        spellings += span + (spellings[span] == ' ');
    }
    return false;
}

bool spelling_begins(const char *stems, const char *word)
{
    for (size_t span; stems && *stems; stems += span + (stems[span] == ' ')) {
        span = strcspn(stems, " ");
        if (strncmp(word, stems, span) == 0)
            return true;
    }
    return false;
}

int spelling_find(const char *const *lists, int count, const char *word)
{
    for (int i = 0; i < count; i++)
        if (spelling_has(lists[i], word))
            return i;
    return -1;
}

/* In lower case, and without punctuation. */
static int letters_of(const char *word, size_t length, char *letters)
{
    int count = 0;
    for (size_t i = 0; i < length && count < LONGEST; i++)
        if (!ispunct((unsigned char)word[i]))
            letters[count++] = (char)tolower((unsigned char)word[i]);
    return count;
}

/* Insertions, deletions, changes, and swaps of neighbours. */
static int count_edits(const char *a, int m, const char *b, int n)
{
    int edits[LONGEST + 1][LONGEST + 1] = {{0}};
    for (int i = 0; i <= m; i++)
        for (int j = 0; j <= n; j++) {
            int least = i + j;
            if (i > 0 && j > 0)
                least = lens_min(lens_min(edits[i - 1][j], edits[i][j - 1]) + 1,
                                 edits[i - 1][j - 1] + (a[i - 1] != b[j - 1]));
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                least = lens_min(least, edits[i - 2][j - 2] + 1);
            edits[i][j] = least;
        }
    return edits[m][n];
}

void spelling_suggest(const char *spellings, const char *word, struct suggestion *suggestion)
{
    char ours[LONGEST] = "", theirs[LONGEST] = "";
    int length = letters_of(word, strlen(word), theirs);
    while (spellings && *spellings) {
        size_t span = strcspn(spellings, " ");
        int edits = count_edits(ours, letters_of(spellings, span, ours), theirs, length);
        if (!suggestion->word[0] || edits < suggestion->edits) {
            snprintf(suggestion->word, sizeof suggestion->word, "%.*s", (int)span, spellings);
            suggestion->edits = edits;
        }
        spellings += span + (spellings[span] == ' ');
    }
}

bool spelling_is_off(const char *word)
{
    return strncasecmp(word, "no", 2) == 0 || strchr("%!;/*", word[0]);
}

bool spelling_is_slip(const char *word, const struct suggestion *suggestion)
{
    size_t length = strlen(suggestion->word);
    return length > 0 && !spelling_is_off(word) &&
           suggestion->edits <= (length > 6   ? 2
                                 : length > 2 ? 1
                                              : 0);
}
