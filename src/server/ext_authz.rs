//! Envoy's external authorization API.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod reply;
mod request;
mod wire;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::Incoming;
use tonic::body::Body;
use tonic::metadata::MetadataMap;
use tonic::server::Grpc;

use super::Shared;
use crate::decision::{Code, Decision};
use crate::model::{Mode, Request};

pub const SERVICE: &str = "envoy.service.auth.v3.Authorization";
const CHECK: &str = "/envoy.service.auth.v3.Authorization/Check";

pub async fn answer(
    shared: Arc<Shared>,
    call: hyper::Request<Incoming>,
) -> Result<hyper::Response<Body>, Infallible> {
    if call.uri().path() != CHECK {
        return Ok(tonic::Status::unimplemented("").into_http());
    }
    // Never a gRPC error: a proxy may be set to let those through.
    let check = |call| async { Ok(tonic::Response::new(check(&shared, call).await)) };
    let (mut grpc, check) = (Grpc::new(wire::Undecoded), tower::service_fn(check));
    let reply = grpc.unary(check, call).await;
    let status = reply.extensions().get::<tonic::Status>().map(tonic::Status::code);
    if !matches!(status, Some(tonic::Code::OutOfRange | tonic::Code::Unimplemented)) {
        return Ok(reply);
    }
    // tonic reads no check that is over 4 MiB or compressed. Deny it as an empty one.
    let empty = hyper::Request::new(String::from("\0\0\0\0\0"));
    Ok(Box::pin(grpc.unary(check, empty)).await)
}

async fn check(shared: &Shared, call: tonic::Request<Bytes>) -> Vec<u8> {
    let (engine, began) = (shared.engine(), Instant::now());
    let request = request::read(call.get_ref()).map(|request| {
        let past_notebooks = shared.settings().forward_auth.is_some_and(|it| it.only_notebooks);
        let timeout = metadata(call.metadata(), "grpc-timeout").and_then(grpc_timeout);
        let traceparent = metadata(call.metadata(), "traceparent");
        Request { past_notebooks, timeout, traceparent, ..request }
            .behind(engine.settings.trusted_hops)
    });
    let decision = match &request {
        Some(request) => engine.decide(request, Mode::Live).await,
        None => Decision::refused(Code::InvalidRequest.because(
            "The proxy did not describe a readable HTTP request, uncompressed and within 4 MiB.",
        )),
    };
    let request = request.unwrap_or_default();
    decision.record(&request, &engine.settings, began);
    reply::write(&decision, &request)
}

/// There are few entries, and a search is cheaper than to parse and hash the name.
fn metadata<'a>(all: &'a MetadataMap, wanted: &str) -> Option<&'a str> {
    all.as_ref().iter().find(|(name, _)| name.as_str() == wanted)?.1.to_str().ok()
}

fn grpc_timeout(text: &str) -> Option<Duration> {
    let (amount, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(amount.parse().ok()?)
}
