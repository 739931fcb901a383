//! The least that an ext_authz server on tonic can do.

use std::net::SocketAddr;

use crate::proto::authorization_server::{Authorization, AuthorizationServer};
use crate::proto::check_response::HttpResponse;
use crate::proto::{
    CheckRequest, CheckResponse, HeaderValue, HeaderValueOption, OkHttpResponse, Status,
};

#[tokio::main]
pub async fn serve(address: SocketAddr) -> anyhow::Result<()> {
    let mut server = tonic::transport::Server::builder();
    Ok(server.add_service(AuthorizationServer::new(Floor)).serve(address).await?)
}

struct Floor;

#[tonic::async_trait]
impl Authorization for Floor {
    async fn check(
        &self,
        _: tonic::Request<CheckRequest>,
    ) -> tonic::Result<tonic::Response<CheckResponse>> {
        let header = HeaderValue {
            key: "x-reana-user-id".into(),
            value: "7d444840-9dc0-41d1-b245-5ffdce74fad2".into(),
            ..HeaderValue::default()
        };
        let headers = vec![HeaderValueOption { header: Some(header), append_action: 2 }];
        Ok(tonic::Response::new(CheckResponse {
            status: Some(Status { code: 0 }),
            http_response: Some(HttpResponse::OkResponse(OkHttpResponse {
                headers,
                ..Default::default()
            })),
            dynamic_metadata: None,
        }))
    }
}
