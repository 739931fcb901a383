//! One OpenTelemetry span per decision, in the proxy's trace.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use opentelemetry::KeyValue;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{Span, SpanBuilder, SpanKind, Status, TracerProvider};
use opentelemetry_otlp::{SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{Sampler, SdkTracer, SdkTracerProvider};

use super::Outcome;
use super::Tracing;
use super::audit::{cut, loggable};

static TRACER: OnceLock<(SdkTracerProvider, SdkTracer)> = OnceLock::new();

/// Spans leave from a thread of their own, through a bounded queue.
pub fn start(settings: &Tracing) -> anyhow::Result<()> {
    let exporter = SpanExporter::builder().with_http().with_endpoint(&settings.endpoint).build()?;
    let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
    let provider = SdkTracerProvider::builder()
        .with_batch_exporter(exporter)
        .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(settings.sample))))
        .with_resource(
            Resource::builder().with_service_name("reana-authz").with_attribute(version).build(),
        )
        .build();
    TRACER.get_or_init(|| (provider.clone(), provider.tracer("reana-authz")));
    Ok(())
}

pub fn stop(timeout: Duration) {
    if let Some((provider, _)) = TRACER.get() {
        let _ = provider.shutdown_with_timeout(timeout);
    }
}

pub fn write(outcome: &Outcome<'_>) {
    let Some((_, tracer)) = TRACER.get() else { return };
    let request = outcome.request;
    let parent = request.traceparent.or_else(|| request.header("traceparent"));
    let carrier: HashMap<String, String> =
        parent.map(|p| ("traceparent".into(), p.into())).into_iter().collect();
    let end = SystemTime::now();
    let mut span = SpanBuilder::from_name("authorize")
        .with_kind(SpanKind::Server)
        .with_start_time(end - outcome.took)
        .start_with_context(tracer, &TraceContextPropagator::new().extract(&carrier));
    if span.is_recording() {
        span.set_attributes([
            KeyValue::new("reana_authz.verdict", outcome.verdict),
            KeyValue::new("reana_authz.reason", outcome.reason),
            KeyValue::new("reana_authz.auth", outcome.auth),
            KeyValue::new("reana_authz.request_id", request.id().to_owned()),
            KeyValue::new("http.request.method", cut(request.method).to_owned()),
            KeyValue::new("url.path", loggable(request.path()).to_owned()),
        ]);
        span.set_attributes(outcome.user_id.map(|id| KeyValue::new("user.id", id.to_string())));
        // A refusal is the service working. Only a failure to decide is an error.
        if matches!(outcome.denial, Some((503, _))) {
            span.set_status(Status::error(outcome.reason));
        }
    }
    span.end_with_timestamp(end);
}
