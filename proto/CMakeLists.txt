lensd_layer(proto proto keys.c local_socket.c model_codec.c protocol.c reader.c request.c text.c writer.c)
target_link_libraries(proto PUBLIC lens PkgConfig::MSGPACK PkgConfig::SODIUM PkgConfig::ZMQ)
