/* A model as one MessagePack frame. Its hash is the name under which the daemon keeps it. */
#ifndef PROTO_MODEL_CODEC_H
#define PROTO_MODEL_CODEC_H

#include "lens/model/model.h"
#include "proto/writer.h"

/* False if out of memory. Free the writer either way. */
bool proto_model_encode(const struct lens_model *model, struct proto_writer *writer);

/* Fills an empty model, which has yet to pass lens_model_check(). Clear it either way. */
bool proto_model_decode(struct lens_model *model, struct proto_frame frame, struct fault *fault);

/* Writes the key "parameters", with units if the model has been checked. */
void proto_put_parameters(struct proto_writer *writer, const struct lens_model *model, bool units);

/* BLAKE2b: a client must not be able to craft a model with the name of another's. */
void proto_model_hash(struct proto_frame frame, char hash[PROTO_HASH_BYTES]);

#endif
