// Sends the same spans and logs as `send_from_python`, to OTEL_EXPORTER_OTLP_ENDPOINT.
const { SpanKind, SpanStatusCode } = require("@opentelemetry/api");
const { OTLPLogExporter } = require("@opentelemetry/exporter-logs-otlp-http");
const { OTLPTraceExporter } = require("@opentelemetry/exporter-trace-otlp-http");
const { resourceFromAttributes } = require("@opentelemetry/resources");
const { BatchLogRecordProcessor, LoggerProvider } = require("@opentelemetry/sdk-logs");
const { BasicTracerProvider, BatchSpanProcessor } = require("@opentelemetry/sdk-trace-base");

const resource = resourceFromAttributes({ "service.name": "shop" });
const spanProcessors = [new BatchSpanProcessor(new OTLPTraceExporter())];
const processors = [new BatchLogRecordProcessor({ exporter: new OTLPLogExporter() })];
const traces = new BasicTracerProvider({ resource, spanProcessors });
const logs = new LoggerProvider({ resource, processors });

const startTime = Date.now();
for (let number = 0; number < 600; number++) {
  const kind = number % 6 === 5 ? SpanKind.CLIENT : SpanKind.SERVER;
  const attributes = { number, share: number / 7, tags: ["a"], ok: true };
  const span = traces.getTracer("t").startSpan(`GET /${number % 2}`, { kind, startTime, attributes });
  if (number % 10 === 0) span.setStatus({ code: SpanStatusCode.ERROR });
  span.end(new Date(startTime + 3));
  logs.getLogger("l").emit({ body: `order ${number} paid`, severityNumber: 9 });
}
Promise.all([traces.forceFlush(), logs.forceFlush()]).then(() => Promise.all([traces.shutdown(), logs.shutdown()]));
