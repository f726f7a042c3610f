"""Takes OTLP over HTTP and gRPC, decodes it by the official definitions, and prints each span as a line of JSON.

Arguments: the port for HTTP, the port for gRPC, the port for gRPC with TLS, a certificate and its key.
"""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc
from opentelemetry.proto.trace.v1.trace_pb2 import Span

printing = threading.Lock()


def plain(attributes):
    return {item.key: getattr(item.value, item.value.WhichOneof("value")) for item in attributes}


def show(request, token):
    for group in request.resource_spans:
        for span in (span for scope in group.scope_spans for span in scope.spans):
            line = {
                "service": plain(group.resource.attributes)["service.name"],
                "token": token,
                "name": span.name,
                "kind": Span.SpanKind.Name(span.kind),
                "trace": span.trace_id.hex(),
                "id": span.span_id.hex(),
                "parent": span.parent_span_id.hex(),
                "state": span.trace_state,
                "start_ms": span.start_time_unix_nano // 10**6,
                "end_ms": span.end_time_unix_nano // 10**6,
                "status": span.status.code,
                "attributes": plain(span.attributes),
            }
            with printing:
                print(json.dumps(line), flush=True)


class Http(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        is_export = self.path == "/v1/traces" and self.headers["content-type"] == "application/x-protobuf"
        if is_export:
            show(trace_service_pb2.ExportTraceServiceRequest.FromString(body), self.headers["token"])
        self.send_response(200 if is_export else 404)
        self.send_header("content-length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Grpc(trace_service_pb2_grpc.TraceServiceServicer):
    def Export(self, request, context):
        token = dict(context.invocation_metadata()).get("token")
        if token is None:
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "no token")
        show(request, token)
        return trace_service_pb2.ExportTraceServiceResponse()


http_port, grpc_port, tls_port, certificate, key = sys.argv[1:]
server = grpc.server(ThreadPoolExecutor(2))
trace_service_pb2_grpc.add_TraceServiceServicer_to_server(Grpc(), server)
server.add_insecure_port(f"127.0.0.1:{grpc_port}")
with open(key, "rb") as key_file, open(certificate, "rb") as certificate_file:
    credentials = grpc.ssl_server_credentials([(key_file.read(), certificate_file.read())])
server.add_secure_port(f"127.0.0.1:{tls_port}", credentials)
server.start()
http = ThreadingHTTPServer(("127.0.0.1", int(http_port)), Http)
print("listening", flush=True)
http.serve_forever()
