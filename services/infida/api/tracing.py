"""W3C trace context across hops, and OpenTelemetry spans where an endpoint is configured."""

import os
import re
from collections.abc import Awaitable
from dataclasses import replace

from infida.api.access import Headers
from infida.node.admission import Ticket
from infida.node.query import Answer
from infida_models.errors import require_extra

_ENDPOINTS = ("OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")
_TRACEPARENT = re.compile(rb"[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}")
_TRACESTATE = re.compile(rb"[ -~]{1,512}")


def context_lines(headers: Headers) -> bytes:
    """The request's trace context as header lines to pass on; nothing if it is not valid."""
    parent, state = headers.get(b"traceparent", b""), headers.get(b"tracestate", b"")
    if not _TRACEPARENT.fullmatch(parent):
        return b""
    lines = b"traceparent: %b\r\n" % parent
    return lines + b"tracestate: %b\r\n" % state if _TRACESTATE.fullmatch(state) else lines


def exporting() -> bool:
    return any(os.environ.get(name) for name in _ENDPOINTS)


class Tracer:
    """One span for each node that a request passes."""

    def __init__(self, node: str) -> None:
        for module in ("opentelemetry", "opentelemetry.sdk", "opentelemetry.exporter"):
            require_extra("otel", module, "Exporting traces")
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
        from opentelemetry.sdk.resources import Resource
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor
        from opentelemetry.trace import SpanKind
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

        service = os.environ.get("OTEL_SERVICE_NAME", "infida")
        resource = Resource.create({"service.name": service, "service.instance.id": node})
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        self._tracer = self._provider.get_tracer("infida")
        self._propagator = TraceContextTextMapPropagator()
        self._kind, self._node = SpanKind.SERVER, node

    async def traced(self, ticket: Ticket, work: Awaitable[Answer]) -> Answer:
        carrier = dict(line.split(": ", 1) for line in ticket.terms.trace.decode().splitlines())
        parent = self._propagator.extract(carrier)
        with self._tracer.start_as_current_span("infer", parent, self._kind) as span:
            span.set_attribute("infida.node", self._node)
            self._propagator.inject(carrier)
            lines = "".join(f"{name}: {v}\r\n" for name, v in carrier.items())
            ticket.terms = replace(ticket.terms, trace=lines.encode())
            answer = await work
            span.set_attributes(
                {
                    "infida.task": answer["task"],
                    "infida.variant": answer["variant"],
                    "infida.served_by": answer["node"],
                }
            )
            return answer

    def flush(self) -> None:
        self._provider.force_flush()
