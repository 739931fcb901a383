//! Envoy's external authorization API.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::proto::authorization_server::{Authorization, AuthorizationServer};
use self::proto::check_response::HttpResponse;
use self::proto::{CheckRequest, CheckResponse, HeaderValue, HeaderValueOption, Status, metadata};
use super::Shared;
use crate::decision::{Code, Decision, Permit, Refusal};
use crate::model::Mode;
use crate::model::Request;

mod proto {
    tonic::include_proto!("envoy.service.auth.v3");
}

/// `OVERWRITE_IF_EXISTS_OR_ADD`. Envoy overwrites request headers whatever this says, but
/// would append to response headers.
const OVERWRITE: i32 = 2;

pub type Service = AuthorizationServer<Checker>;

pub fn service(shared: Arc<Shared>) -> Service {
    AuthorizationServer::new(Checker(shared))
}

pub struct Checker(Arc<Shared>);

#[tonic::async_trait]
impl Authorization for Checker {
    /// Never a gRPC error: a proxy may be set to let those through.
    async fn check(
        &self,
        call: tonic::Request<CheckRequest>,
    ) -> Result<tonic::Response<CheckResponse>, tonic::Status> {
        let (engine, began) = (self.0.engine(), Instant::now());
        let past_notebooks = self.0.settings().forward_auth.is_some_and(|it| it.only_notebooks);
        let request = describe(&call).map(|request| {
            Request { past_notebooks, ..request }.behind(engine.settings.trusted_hops)
        });
        let decision = match &request {
            Some(request) => engine.decide(request, Mode::Live).await,
            None => Decision::refused(
                Code::InvalidRequest.because("The proxy did not describe a readable HTTP request."),
            ),
        };
        let request = request.unwrap_or_default();
        decision.record(&request, &engine.settings, began);
        Ok(tonic::Response::new(reply(decision, &request)))
    }
}

fn describe(call: &tonic::Request<CheckRequest>) -> Option<Request<'_>> {
    fn text(bytes: &[u8]) -> Option<&str> {
        std::str::from_utf8(bytes).ok()
    }
    let attributes = call.get_ref().attributes.as_ref()?;
    let peer = attributes.context_extensions.iter().find(|entry| entry.key == "peer");
    let http = attributes.request.as_ref()?.http.as_ref()?;
    let raw = http.header_map.iter().flat_map(|map| &map.headers);
    let mut headers = Vec::with_capacity(http.headers.len() + raw.clone().count());
    for header in http.headers.iter().chain(raw) {
        let value = if header.raw_value.is_empty() { &header.value } else { &header.raw_value };
        headers.push((text(&header.key)?, &value[..]));
    }
    let metadata = |key| call.metadata().get(key)?.to_str().ok();
    let source =
        || text(&attributes.source.as_ref()?.address.as_ref()?.socket_address.as_ref()?.address);
    Some(Request {
        client: source().unwrap_or_default(),
        method: text(&http.method)?,
        host: text(&http.host)?,
        target: text(&http.path)?,
        headers,
        peer: peer.map(|entry| text(&entry.value).unwrap_or_default()),
        timeout: metadata("grpc-timeout").and_then(grpc_timeout),
        traceparent: metadata("traceparent"),
        ..Request::default()
    })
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

fn reply(decision: Decision, request: &Request<'_>) -> CheckResponse {
    let field = |key: &'static str, value: Bytes| metadata::Field {
        key: key.into(),
        value: Some(metadata::Value { string_value: value }),
    };
    let mut fields = vec![field("reason", decision.reason().into())];
    fields.extend(
        decision
            .facts
            .user_id
            .filter(|_| !decision.is_shadowed())
            .map(|user| field("user_id", user.to_string().into())),
    );
    let (code, response) = match decision.verdict {
        Ok(permit) => (tonic::Code::Ok, allow(permit)),
        Err(refusal) => (grpc_code(&refusal), deny(&refusal, request)),
    };
    CheckResponse {
        status: Some(Status { code: code.into() }),
        http_response: Some(response),
        dynamic_metadata: Some(proto::Metadata { fields }),
    }
}

fn allow(permit: Permit) -> HttpResponse {
    // Setting `:path` keeps the rest of the query as it is. Envoy's query mutations would sort it.
    let set = permit.set.into_iter().chain(permit.target.map(|target| (":path", target)));
    let name = |name: Cow<'static, str>| match name {
        Cow::Borrowed(fixed) => Bytes::from(fixed),
        Cow::Owned(seen) => Bytes::from(seen),
    };
    HttpResponse::OkResponse(proto::OkHttpResponse {
        headers: set.map(header).collect(),
        headers_to_remove: permit.remove.into_iter().map(name).collect(),
        response_headers_to_add: permit.notice.into_iter().map(header).collect(),
    })
}

fn deny(refusal: &Refusal, request: &Request<'_>) -> HttpResponse {
    HttpResponse::DeniedResponse(proto::DeniedHttpResponse {
        status: Some(Status { code: refusal.code.status().into() }),
        headers: refusal
            .headers()
            .into_iter()
            .map(|(name, value)| header((name, value.to_owned())))
            .collect(),
        body: refusal.body(request.id()).to_string().into(),
    })
}

fn grpc_code(refusal: &Refusal) -> tonic::Code {
    match refusal.code.status() {
        400 => tonic::Code::InvalidArgument,
        401 => tonic::Code::Unauthenticated,
        503 => tonic::Code::Unavailable,
        _ => tonic::Code::PermissionDenied,
    }
}

fn header((name, value): (&'static str, impl Into<Bytes>)) -> HeaderValueOption {
    let header = HeaderValue { key: name.into(), value: value.into(), raw_value: Bytes::new() };
    HeaderValueOption { header: Some(header), append_action: OVERWRITE }
}
