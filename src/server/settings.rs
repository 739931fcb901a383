//! The settings of the listeners.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::CertificateDer;

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: Listen,
    pub forward_auth: Option<ForwardAuth>,
}

#[derive(Clone, Debug)]
pub struct Listen {
    pub grpc: SocketAddr,
    pub api: SocketAddr,
    pub admin: SocketAddr,
    /// How long to go on serving after SIGTERM, while the proxy learns that we are leaving.
    pub drain: Duration,
    /// For the gRPC listener.
    pub tls: Option<Tls>,
}

#[derive(Clone, Debug)]
pub struct Tls {
    pub server: Arc<ServerConfig>,
    /// Our own and the clients' CAs. The key cannot change without them.
    pub certificates: [Vec<CertificateDer<'static>>; 2],
}

#[derive(Clone, Copy, Debug)]
pub struct ForwardAuth {
    pub listen: SocketAddr,
    pub proxy: Proxy,
    /// The proxy sends a request on with the URI that we name.
    pub rewrites_uri: bool,
    /// Every other request is left to a hop behind the proxy.
    pub only_notebooks: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proxy {
    Traefik,
    Nginx,
}
