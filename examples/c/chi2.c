/* Prints the chi-squared of a fitted model: chi2 INPUT.par BEST.par */
#include <lensd.h>

#include <stdio.h>

int main(int argc, char **argv)
{
    if (argc != 3)
        return 2;
    lensd_error error;
    lensd_read_options options = LENSD_INIT(lensd_read_options);
    options.best = argv[2];
    lensd_model *model = lensd_model_read(argv[1], &options, &error);
    lensd_client *client = model ? lensd_connect(NULL, &error) : NULL;
    lensd_call *call = NULL;
    lensd_row row = {0};
    if (client)
        call = lensd_chi2(client, model, NULL, NULL, 1, &row, NULL, &error);
    int code = lensd_finish(call, NULL, &error);
    if (code == LENSD_OK)
        printf("chi2 %.6f, rms %.3f arcsec\n", row.chi2, row.rms);
    else
        fprintf(stderr, "%s\n", error.message);
    lensd_disconnect(client);
    lensd_model_destroy(model);
    return code != LENSD_OK;
}
