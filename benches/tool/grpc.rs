//! Checks sent straight to a gRPC port, on one connection, as one Envoy worker would.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, ensure};
use bytes::{BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use prost::Message;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::plan::{Plan, Sample};
use super::proto::check_response::HttpResponse;
use super::proto::peer::{Address, SocketAddress};
use super::proto::{
    AttributeContext, AttributeRequest, CheckRequest, CheckResponse, HeaderValue, HttpRequest, Peer,
};

const METHOD: &str = "http://reana-authz/envoy.service.auth.v3.Authorization/Check";
const TARGET: &str = "/api/workflows?type=batch";

#[tokio::main(flavor = "current_thread")]
pub async fn run(plan: Plan) -> anyhow::Result<serde_json::Value> {
    ensure!(plan.options.rate.is_none(), "only HTTP load can be paced");
    let client = connect(plan.options.address).await?;
    let plan = Arc::new(plan);
    let callers: JoinSet<_> =
        (0..plan.options.concurrency).map(|_| calls(plan.clone(), client.clone())).collect();
    let samples = callers.join_all().await.into_iter().collect::<anyhow::Result<Vec<_>>>()?;
    Ok(plan.report(samples.concat()))
}

pub async fn connect(address: SocketAddr) -> anyhow::Result<SendRequest<Bytes>> {
    ensure!(address.ip().is_loopback(), "checks go to loopback only");
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (client, connection) = h2::client::handshake(stream).await?;
    tokio::spawn(connection);
    Ok(client)
}

pub async fn call(client: SendRequest<Bytes>, token: &str) -> anyhow::Result<CheckResponse> {
    let head = hyper::Request::post(METHOD).header("content-type", "application/grpc");
    let head = head.header("te", "trailers").body(())?;
    let (response, mut body) = client.ready().await?.send_request(head, false)?;
    body.send_data(frame(token)?, true)?;
    let (mut reply, mut received) = (response.await?.into_body(), Vec::new());
    while let Some(data) = reply.data().await.transpose()? {
        reply.flow_control().release_capacity(data.len())?;
        received.extend_from_slice(&data);
    }
    reply.trailers().await?;
    Ok(CheckResponse::decode(received.get(5..).context("a gRPC error")?)?)
}

async fn calls(plan: Arc<Plan>, client: SendRequest<Bytes>) -> anyhow::Result<Vec<Sample>> {
    let mut samples = Vec::new();
    while let Some((token, due)) = plan.next() {
        let answer = call(client.clone(), &token).await?;
        let status = match answer.http_response.context("an empty answer")? {
            HttpResponse::OkResponse(_) => 200,
            HttpResponse::DeniedResponse(denial) => denial.status.unwrap_or_default().code,
        };
        samples.push((status.try_into()?, due.elapsed()));
    }
    Ok(samples)
}

/// Each token has a client address of its own, so that a flood of bad ones is not simply shed.
fn source(token: &str) -> Peer {
    let end = token.bytes().rev().take(16);
    let number = end.fold(0_u32, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
    let address = Ipv4Addr::from(number).to_string().into();
    Peer { address: Some(Address { socket_address: Some(SocketAddress { address }) }) }
}

fn frame(token: &str) -> anyhow::Result<Bytes> {
    let header = |(key, value): (&'static str, Bytes)| HeaderValue {
        key: key.into(),
        value,
        ..Default::default()
    };
    let usual = [
        (":authority", "reana.example.org"),
        (":method", "GET"),
        (":path", TARGET),
        (":scheme", "http"),
        ("accept", "application/json"),
        ("user-agent", "python-requests/2.32"),
        ("x-forwarded-proto", "http"),
        ("x-request-id", "0f5a1c9e-3b7d-4c58-9a41-6e2d8b7f0c13"),
    ];
    let headers = usual.into_iter().map(|(name, value)| (name, value.into()));
    let http = HttpRequest {
        method: "GET".into(),
        path: TARGET.into(),
        host: "reana.example.org".into(),
        headers: headers
            .chain([("authorization", format!("Bearer {token}").into())])
            .map(header)
            .collect(),
        header_map: None,
    };
    let request = Some(AttributeRequest { http: Some(http) });
    let context = AttributeContext { source: Some(source(token)), request, ..Default::default() };
    let check = CheckRequest { attributes: Some(context) };
    let mut frame = BytesMut::with_capacity(5 + check.encoded_len());
    frame.put_u8(0);
    frame.put_u32(check.encoded_len().try_into()?);
    check.encode(&mut frame)?;
    Ok(frame.freeze())
}
