lensd_layer(base base fault.c local_socket.c text.c)
