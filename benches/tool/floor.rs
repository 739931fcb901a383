//! An ext_authz server on tonic that decides nothing.
//!
//! Its options each make it like the service in one respect, to show what that costs or saves.

use std::net::SocketAddr;
use std::path::PathBuf;

use aws_lc_rs::signature::ParsedPublicKey;
use tokio::runtime::Builder;

use super::proto::authorization_server::{Authorization, AuthorizationServer};
use super::proto::check_response::HttpResponse;
use super::proto::{
    CheckRequest, CheckResponse, HeaderValue, HeaderValueOption, OkHttpResponse, Status,
};
use super::{grpc, signature};

#[derive(clap::Args)]
pub struct Options {
    address: SocketAddr,
    /// Serve on one thread, as the service does for each connection
    #[arg(long)]
    one_thread: bool,
    /// Always give the reply that the service at this address gives for --token
    #[arg(long, requires = "token")]
    reply_of: Option<SocketAddr>,
    #[arg(long)]
    token: Option<String>,
    /// Check the signature of each token with this key, and nothing else of it
    #[arg(long)]
    public_key: Option<PathBuf>,
}

struct Floor {
    reply: CheckResponse,
    key: Option<ParsedPublicKey>,
}

pub fn run(options: Options) -> anyhow::Result<()> {
    let mut runtime = if options.one_thread {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    runtime.enable_all().build()?.block_on(serve(options))
}

async fn serve(options: Options) -> anyhow::Result<()> {
    let reply = match options.reply_of.zip(options.token) {
        Some((service, token)) => grpc::call(grpc::connect(service).await?, &token).await?,
        None => one_header(),
    };
    let key = options.public_key.as_deref().map(signature::key).transpose()?;
    let mut server = tonic::transport::Server::builder();
    let floor = AuthorizationServer::new(Floor { reply, key });
    Ok(server.add_service(floor).serve(options.address).await?)
}

#[tonic::async_trait]
impl Authorization for Floor {
    async fn check(
        &self,
        call: tonic::Request<CheckRequest>,
    ) -> tonic::Result<tonic::Response<CheckResponse>> {
        if let Some(key) = &self.key
            && !bearer(call.get_ref()).is_some_and(|token| signature::holds(token, key))
        {
            return Err(tonic::Status::unauthenticated("a wrong signature"));
        }
        Ok(tonic::Response::new(self.reply.clone()))
    }
}

fn bearer(check: &CheckRequest) -> Option<&str> {
    let http = check.attributes.as_ref()?.request.as_ref()?.http.as_ref()?;
    let header = http.headers.iter().find(|header| header.key == "authorization")?;
    std::str::from_utf8(&header.value).ok()?.strip_prefix("Bearer ")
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
