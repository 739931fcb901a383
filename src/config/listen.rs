//! The `[listen]` and `[forward_auth]` sections.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, ensure};
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};

use super::section::{Section, address, choice};
use crate::decision::UpstreamMode;
use crate::server::{ForwardAuth, Listen, Proxy, Tls};

impl Listen {
    pub(super) fn read(section: &mut Section<'_>) -> Self {
        let mut taken = HashSet::new();
        let mut read = |key, port| {
            let address = section.get(key, address).unwrap_or(([127, 0, 0, 1], port).into());
            if address.port() != 0 && !taken.insert(address) {
                section.problem(key, format!("another listener has {address} too"));
            }
            address
        };
        Self {
            grpc: read("grpc", 9001),
            api: read("api", 9002),
            admin: read("admin", 9003),
            drain: section.duration("drain", "5s", "0s", "5m"),
            tls: section.present("tls").and_then(|mut section| Tls::read(&mut section)),
        }
    }
}

impl Tls {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        for key in ["cert_file", "key_file"].into_iter().filter(|key| !section.has(key)) {
            section.problem(key, "missing");
        }
        let chain = section.file("cert_file", certificates);
        let key = section.file("key_file", |pem| {
            PrivateKeyDer::from_pem_slice(pem.as_bytes())
                .ok()
                .context("it holds no PEM private key")
        });
        let authorities = section.file("client_ca_file", certificates).unwrap_or_default();
        let crypto = Arc::new(aws_lc_rs::default_provider());
        let builder = ServerConfig::builder_with_provider(crypto.clone())
            .with_safe_default_protocol_versions();
        let builder = section.checked("cert_file", builder.map_err(Into::into))?;
        let builder = if authorities.is_empty() {
            builder.with_no_client_auth()
        } else {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(authorities.iter().cloned());
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), crypto)
                .build()
                .map_err(Into::into);
            builder.with_client_cert_verifier(section.checked("client_ca_file", verifier)?)
        };
        let server =
            builder.with_single_cert(chain.clone()?, key?).context("it does not fit `cert_file`");
        let mut server = section.checked("key_file", server)?;
        server.alpn_protocols = vec![b"h2".to_vec()];
        Some(Self { server: server.into(), certificates: [chain?, authorities] })
    }
}

impl ForwardAuth {
    pub(super) fn read(
        section: &mut Section<'_>,
        upstream: UpstreamMode,
        guards_notebooks: bool,
        hide_token: bool,
    ) -> Option<Self> {
        let only_notebooks = section.get("scope", choice(&[("all", false), ("notebooks", true)]));
        let only_notebooks = only_notebooks.unwrap_or(false);
        if only_notebooks && !guards_notebooks {
            section.problem(
                "scope",
                "needs `notebooks.access = \"owner\"`, or nothing would be checked",
            );
        }
        let listen = section.get("listen", address).unwrap_or(([127, 0, 0, 1], 9004).into());
        let rewrites_uri = section.flag("rewrites_uri");
        let proxy = section
            .need("proxy", choice(&[("traefik", Proxy::Traefik), ("nginx", Proxy::Nginx)]))?;
        if proxy == Proxy::Traefik && hide_token && !only_notebooks {
            section.problem(
                "proxy",
                "`upstream.hide_token` rewrites a response, which Traefik cannot do",
            );
        }
        match (proxy, rewrites_uri, upstream == UpstreamMode::LegacyToken && !only_notebooks) {
            (Proxy::Traefik, true, _) => section.problem("rewrites_uri", "Traefik cannot rewrite a query"),
            (Proxy::Traefik, _, true) => section.problem(
                "proxy",
                "`upstream.mode = \"legacy-token\"` rewrites the query, which Traefik cannot do; put \
                 Envoy as a hop between Traefik and REANA, and remove [forward_auth] or give it \
                 `scope = \"notebooks\"`",
            ),
            (Proxy::Nginx, false, true) => section.problem(
                "rewrites_uri",
                "`upstream.mode = \"legacy-token\"` rewrites the query; set this with the shipped nginx \
                 configuration, or put Envoy as a hop between nginx and REANA",
            ),
            _ => {}
        }
        Some(Self { listen, proxy, rewrites_uri, only_notebooks })
    }
}

fn certificates(pem: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let found = found.unwrap_or_default();
    ensure!(!found.is_empty(), "it holds no PEM certificate");
    Ok(found)
}
