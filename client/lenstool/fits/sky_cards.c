/* The cards of another image's sky coordinates: as they are read, and as they are written again. */
#include "client/lenstool/fits/sky_image.h"

#include "base/text.h"

#include <fnmatch.h>
#include <math.h>
#include <wcslib/wcs.h>

enum { CARD = 80, KEY = 8, MOST_DEGREE = 9, TPD_TERMS = 60, LAST_TPV_TERM = 39 };

#define SKY_KEYS                                                                                   \
    "WCSAXES|C@(TYPE|UNIT|RVAL|RPIX|DELT)[12]|@(PC|CD)[12]_[12]|P[VS][12]_+([0-9])|L[AO][NT]POLE|" \
    "RADESYS|EQUINOX|C[PQ]DIS[12]|D[PQ][12]|" SIP_KEYS
#define SIP_KEYS "[AB]?(P)_@(ORDER|DMAX|[0-9]_[0-9])"

/* `keys` are patterns between bars. */
static bool has_key(const char *card, const char *keys)
{
    char key[KEY + 1], pattern[256];
    snprintf(key, sizeof key, "%.*s", (int)strcspn(card, " ="), card);
    snprintf(pattern, sizeof pattern, "@(%s)", keys);
    return fnmatch(pattern, key, FNM_EXTMATCH) == 0;
}

static char *find_card(const char *cards, const char *keys)
{
    for (; *cards; cards += CARD)
        if (has_key(cards, keys))
            return (char *)cards;
    return NULL;
}

static void blank_cards(char *cards, const char *keys)
{
    while ((cards = find_card(cards, keys)))
        memset(cards, ' ', CARD);
}

/* Where its text begins, or "". */
static const char *text_of(const char *card)
{
    const char *quote = card ? memchr(card + KEY, '\'', CARD - KEY - 20) : NULL;
    return quote ? quote + 1 : "";
}

static void set_text(char *card, const char *text)
{
    char value[CARD];
    snprintf(value, sizeof value, "= '%s'%*s", text, CARD, "");
    memcpy(card + KEY, value, CARD - KEY);
}

/* Keeps the first `kept` characters of each axis type. */
static void set_suffix(char *cards, int kept, const char *to)
{
    for (char *card = cards; (card = find_card(card, "CTYPE[12]")); card += CARD) {
        char type[24];
        snprintf(type, sizeof type, "%.*s%s", kept, text_of(card), to);
        set_text(card, type);
    }
}

static bool is_latitude(const char *type)
{
    return strlen(type) > 8 && type[4] == '-' &&
           (!strncmp(type, "DEC-", 4) || !strncmp(type + 1, "LAT", 3));
}

static const char *find_lookup(const char *cards)
{
    for (const char *card = cards; (card = find_card(card, "C[PQ]DIS[12]|D2IMDIS[12]"));
         card += CARD)
        if (strncasecmp(text_of(card), "lookup", 6) == 0)
            return card;
    return find_card(cards, "AXISCORR");
}

bool sky_cards_prepare(char *cards, const char *path, const struct cluster_options *options,
                       struct fault *fault)
{
    const char *types[] = {text_of(find_card(cards, "CTYPE1")),
                           text_of(find_card(cards, "CTYPE2"))};
    const char *lookup = find_lookup(cards), *type = types[is_latitude(types[1])];
    if (!is_latitude(type) && !find_card(cards, "PLTRAH"))
        return false;
    if (lookup)
        return fail(
            fault, FAULT_UNSUPPORTED,
            "%s has lookup tables of distortion (%.*s, with the extension WCSDVARR or D2IMARR), "
            "which are not supported: use the drizzled image",
            path, (int)strcspn(lookup, " ="), lookup);
    blank_cards(cards,
                "WCSAXES|NAXIS?([1-9])|C@(TYPE|UNIT|RVAL|RPIX|DELT|ROTA|[PQ]DIS)[3-9]|D[PQ][3-9]|"
                "@(PC|CD)@([3-9]_?|?_[3-9])|P[VS][3-9]_*|@(WCSAXES|WCSNAME|RADESYS|EQUINOX|L[AO]["
                "NT]POLE)[A-Z]|"
                "@(C@(TYPE|UNIT|RVAL|RPIX|DELT)[1-9]|@(PC|CD|PV)[1-9]_+([0-9]))[A-Z]");
    for (char *card = cards; (card = find_card(card, "C[PQ]DIS[12]")); card += CARD)
        if (strncmp(text_of(card), "TPD ", 4) == 0) /* wcslib 7 does not know it with its padding */
            set_text(card, "TPD");
    bool tangent = strncmp(type + (*type ? 4 : 0), "-TAN", 4) == 0,
         declared = tangent && strncmp(type + 8, "-SIP", 4) == 0;
    bool has_sip = find_card(cards, "A_ORDER"),
         has_pv = find_card(cards, "PV[12]_@([5-9]|[1-3][0-9])");
    if (tangent && has_pv && declared) {
        blank_cards(cards, "PV[12]_*");
        cluster_warn(options,
                     "%s has PV terms beside its SIP terms, and only those of SIP are applied",
                     path);
    } else if (tangent && has_pv) {
        set_suffix(cards, 4, "-TPV");
        cluster_warn(
            options,
            "%s has SCAMP's PV terms, which its axis types do not declare: they are applied as TPV",
            path);
    }
    if (has_sip && !declared && (has_pv || !tangent)) {
        blank_cards(cards, SIP_KEYS);
        cluster_warn(
            options,
            "%s has SIP terms that its axis types do not declare, and they are not applied", path);
    } else if (has_sip && !declared) {
        set_suffix(cards, 8, "-SIP");
        cluster_warn(
            options,
            "%s has SIP terms that its axis types do not declare. They are applied, as astropy "
            "does: "
            "if the image is drizzled, that is wrong, so take out its keys A_ORDER and B_ORDER",
            path);
    }
    return true;
}

void sky_cards_filter(char *cards)
{
    char *to = cards;
    for (const char *card = cards; *card; card += CARD)
        if (has_key(card, SKY_KEYS))
            to = (char *)memmove(to, card, CARD) + CARD;
    *to = '\0';
}

/* The number of x^p y^q among TPD's terms, which has a radial one after each odd degree. */
static int tpd_term(int p, int q)
{
    int degree = p + q;
    return degree * (degree + 1) / 2 + degree / 2 + q;
}

/* Adds `weight` times u^p v^q, where (u, v) is the matrix `inverse` times (x, y). */
static void add_product(double terms[TPD_TERMS], double weight, int p, int q,
                        const double inverse[4])
{
    double by_power[MOST_DEGREE + 2] = {weight}; /* of y */
    for (int factor = 0; factor < p + q; factor++) {
        const double *row = inverse + (factor < p ? 0 : 2);
        for (int power = factor + 1; power >= 0; power--)
            by_power[power] = by_power[power] * row[0] + (power ? by_power[power - 1] * row[1] : 0);
    }
    for (int power = 0; power <= p + q; power++)
        terms[tpd_term(p + q - power, power)] += by_power[power];
}

static double number_of(const char *card)
{
    char value[CARD];
    double number = 0;
    snprintf(value, sizeof value, "%.*s", CARD - 10, card + 10);
    value[strcspn(value, "/")] = '\0';
    const char *word = text_next_word(&(char *){value});
    return word && text_is_number(word, &number) ? number : 0;
}

/* SIP or TPV as corrections in the tangent plane. Each axis takes itself as its first variable. */
static bool distortion_as_tpd(const char *cards, const double cd[4], double terms[2][TPD_TERMS])
{
    double det = cd[0] * cd[3] - cd[1] * cd[2];
    const double inverses[2][4] = {{cd[3] / det, -cd[1] / det, -cd[2] / det, cd[0] / det},
                                   {-cd[1] / det, cd[3] / det, cd[0] / det, -cd[2] / det}};
    bool tpv = strncmp(text_of(find_card(cards, "CTYPE1")), "RA---TPV", 8) == 0 ||
               strncmp(text_of(find_card(cards, "CTYPE2")), "RA---TPV", 8) == 0;
    for (const char *card = cards; tpv && (card = find_card(card, "PV[12]_*")); card += CARD) {
        long term = strtol(card + 4, NULL, 10);
        if (term <= LAST_TPV_TERM)
            terms[card[2] - '1'][term] = number_of(card) - (term == 1);
    }
    for (const char *card = cards; (card = find_card(card, "[AB]_[0-9]_[0-9]")); card += CARD)
        for (int axis = 0; axis < 2 && card[2] - '0' + card[4] - '0' <= MOST_DEGREE; axis++)
            add_product(terms[axis], cd[2 * axis + (*card == 'B')] * number_of(card), card[2] - '0',
                        card[4] - '0', inverses[axis]);
    return tpv || find_card(cards, "A_ORDER");
}

/* astropy cannot take the sky from a cube with SIP or TPV, so there they become TPD. */
void sky_image_describe(const struct sky_image *image, bool cube, struct header *header)
{
    const struct wcsprm *wcs = image->wcs;
    double cd[4], terms[2][TPD_TERMS] = {{0}};
    char *cards = strdup(image->cards);
    if (!cards) {
        header->status = MEMORY_ALLOCATION;
        return;
    }
    for (int i = 0; i < 4; i++)
        cd[i] = wcs->cdelt[i / 2] * wcs->pc[i];
    bool converted = cube && distortion_as_tpd(cards, cd, terms);
    if (converted) {
        blank_cards(cards, "PV[12]_*|PC?_?|CD?_?|CDELT?|" SIP_KEYS);
        set_suffix(cards, 4, "-TAN");
    }
    if (cube)
        blank_cards(cards, "WCSAXES");
    header_cards(header, cards);
    if (converted) {
        header_matrix(header, cd, true);
        header_tpd(header, terms[0], terms[1], TPD_TERMS);
    } else if (cube && find_card(cards, "CQDIS?")) {
        header_third_tpd(header);
    }
    free(cards);
}
