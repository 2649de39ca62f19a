lensd_layer(proto proto fit.c keys.c model_codec.c protocol.c reader.c request.c ring.c writer.c)
target_link_libraries(proto PUBLIC lens PkgConfig::MSGPACK PkgConfig::SODIUM PkgConfig::ZMQ)
