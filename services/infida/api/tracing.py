"""W3C trace context across hops, and OpenTelemetry spans where an endpoint is configured."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace

from infida.node.exchange.answer import Answer
from infida.node.exchange.query import Head
from infida.node.requests.states import OnOutcome
from infida_base.errors import require_extra

_ENDPOINTS = ("OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")
_TRACEPARENT = re.compile(rb"[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}")
_TRACESTATE = re.compile(rb"[ -~]{1,512}")


def context_lines(headers: Mapping[bytes, bytes]) -> bytes:
    """Return the request's trace context as header lines, or no bytes if it is not valid."""
    parent, state = headers.get(b"traceparent", b""), headers.get(b"tracestate", b"")
    if not _TRACEPARENT.fullmatch(parent):
        return b""
    lines = b"traceparent: %b\r\n" % parent
    if _TRACESTATE.fullmatch(state):
        lines += b"tracestate: %b\r\n" % state
    return lines


def exporting() -> bool:
    return any(os.environ.get(name) for name in _ENDPOINTS)


class Tracer:
    """Records one span for each request that passes this node."""

    def __init__(self, node: str) -> None:
        for module in ("opentelemetry", "opentelemetry.sdk", "opentelemetry.exporter"):
            require_extra("otel", module, "Exporting traces")
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
        from opentelemetry.sdk.resources import Resource
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

        service = os.environ.get("OTEL_SERVICE_NAME", "infida")
        resource = Resource.create({"service.name": service, "service.instance.id": node})
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        self._tracer = self._provider.get_tracer("infida")
        self._propagator = TraceContextTextMapPropagator()
        self._node = node

    def start_span(self, head: Head, done: OnOutcome) -> tuple[Head, OnOutcome]:
        """Start a span for a request.

        Return the head with that span as its trace context, and a `done` that ends the span.
        """
        from opentelemetry.trace import SpanKind, StatusCode, set_span_in_context

        carrier = dict(line.split(": ", 1) for line in head.trace.decode().splitlines())
        parent = self._propagator.extract(carrier)
        span = self._tracer.start_span(
            "infer", parent, SpanKind.SERVER, {"infida.node": self._node}
        )
        self._propagator.inject(carrier, set_span_in_context(span))

        def end_span(outcome: Answer | Exception) -> None:
            if isinstance(outcome, Answer):
                span.set_attribute("infida.task", outcome.task)
                span.set_attribute("infida.variant", outcome.variant)
                span.set_attribute("infida.served_by", outcome.node)
            else:
                span.record_exception(outcome)
                span.set_status(StatusCode.ERROR, f"{type(outcome).__name__}: {outcome}")
            span.end()
            done(outcome)

        lines = "".join(f"{name}: {value}\r\n" for name, value in carrier.items())
        return replace(head, trace=lines.encode()), end_span

    def flush(self) -> None:
        self._provider.force_flush()
