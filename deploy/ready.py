"""A container's health check. It loads nothing of Nacre, since it runs every few seconds."""

import os
import socket
import ssl
import sys

link = socket.create_connection(("127.0.0.1", int(os.environ["NACRE_PORT"])), timeout=8)
if os.environ.get("NACRE_TLS") == "true" or os.environ.get("NACRE_TLS_CERT"):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE  # it is our own port
    link = context.wrap_socket(link)
link.sendall(b"GET /-/ready HTTP/1.0\r\n\r\n")
reply = link.makefile("rb").read().decode()
print(reply.rpartition("\r\n")[2])
sys.exit(not reply.startswith("HTTP/1.1 200 "))
