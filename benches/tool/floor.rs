//! An ext_authz server on tonic that decides nothing.

use std::net::SocketAddr;

use super::proto::authorization_server::{Authorization, AuthorizationServer};
use super::proto::check_response::HttpResponse;
use super::proto::{
    CheckRequest, CheckResponse, HeaderValue, HeaderValueOption, OkHttpResponse, Status,
};

struct Floor;

/// On one thread, as the service is for each connection.
#[tokio::main(flavor = "current_thread")]
pub async fn run(address: SocketAddr) -> anyhow::Result<()> {
    anyhow::ensure!(address.ip().is_loopback(), "the floor listens on loopback only");
    let mut server = tonic::transport::Server::builder();
    Ok(server.add_service(AuthorizationServer::new(Floor)).serve(address).await?)
}

#[tonic::async_trait]
impl Authorization for Floor {
    async fn check(
        &self,
        _: tonic::Request<CheckRequest>,
    ) -> tonic::Result<tonic::Response<CheckResponse>> {
        Ok(tonic::Response::new(one_header()))
    }
}

fn one_header() -> CheckResponse {
    let header = HeaderValue {
        key: "x-reana-user-id".into(),
        value: "7d444840-9dc0-41d1-b245-5ffdce74fad2".into(),
        ..HeaderValue::default()
    };
    let headers = vec![HeaderValueOption { header: Some(header), append_action: 2 }];
    CheckResponse {
        status: Some(Status { code: 0 }),
        http_response: Some(HttpResponse::OkResponse(OkHttpResponse {
            headers,
            ..Default::default()
        })),
        dynamic_metadata: None,
    }
}
