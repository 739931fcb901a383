//! Outgoing HTTP: https only, no redirects, and bounded in time and size.

use std::fmt;
use std::io::Read;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use encoding_rs::Encoding;
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use reqwest::header::{ACCEPT_ENCODING, CONTENT_ENCODING, HeaderMap, HeaderValue};
use reqwest::{Certificate, RequestBuilder, StatusCode, redirect};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

/// Where an issuer describes itself, under its own URL.
pub const DISCOVERY: &str = ".well-known/openid-configuration";

const TIMEOUT: Duration = Duration::from_secs(10);
const BODY_LIMIT: usize = 1 << 20;
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// A URL that is safe to send a token to: https, or http on loopback.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SafeUrl(Url);

impl SafeUrl {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let url = Url::parse(text).context("expected a URL such as https://iam.example.org/")?;
        ensure!(url.username().is_empty() && url.password().is_none(), "a URL holds no password");
        let url = Self(url);
        match url.0.scheme() {
            "https" => Ok(url),
            "http" if url.is_loopback() => Ok(url),
            _ => bail!("https is required, except on loopback"),
        }
    }

    /// This URL with `path` added to its own path.
    pub fn under(&self, path: &str) -> Self {
        let mut url = self.0.clone();
        url.set_path(&format!("{}/{path}", self.0.path().trim_end_matches('/')));
        Self(url)
    }

    pub fn with_query(&self, query: &str) -> Self {
        let mut url = self.0.clone();
        url.set_query(Some(query));
        Self(url)
    }

    /// This URL with more parameters in its query.
    pub fn with_parameters<'a>(&self, more: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut url = self.0.clone();
        url.query_pairs_mut().extend_pairs(more);
        Self(url)
    }

    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default()
    }

    pub fn origin(&self) -> String {
        self.0.origin().ascii_serialization()
    }

    pub fn is_loopback(&self) -> bool {
        match self.0.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        }
    }
}

impl TryFrom<String> for SafeUrl {
    type Error = anyhow::Error;

    fn try_from(text: String) -> anyhow::Result<Self> {
        Self::parse(&text)
    }
}

impl From<SafeUrl> for String {
    fn from(url: SafeUrl) -> Self {
        url.0.into()
    }
}

impl fmt::Display for SafeUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone)]
pub struct Client(reqwest::Client);

impl Client {
    /// A client that trusts the certificates in `ca_pem` alone, or else the system's.
    pub fn new(ca_pem: Option<&str>) -> anyhow::Result<Self> {
        Self::build(ca_pem, ca_pem.is_none())
    }

    /// A client that trusts the system's certificates and those in `ca_pem`.
    pub fn also_trusting(ca_pem: Option<&str>) -> anyhow::Result<Self> {
        Self::build(ca_pem, true)
    }

    fn build(ca_pem: Option<&str>, system_roots: bool) -> anyhow::Result<Self> {
        let builder = || {
            let proxy_variables = ["https_proxy", "HTTPS_PROXY"].map(std::env::var);
            let mut builder = reqwest::Client::builder()
                .user_agent(concat!("reana-authz/", env!("CARGO_PKG_VERSION")))
                // Without this header a server may choose any compression.
                .default_headers(HeaderMap::from_iter([(
                    ACCEPT_ENCODING,
                    HeaderValue::from_static("identity"),
                )]))
                .redirect(redirect::Policy::none())
                .timeout(TIMEOUT)
                // Plain http is for loopback, and must not leave the machine through a proxy.
                .no_proxy();
            if let Some(url) = proxy_variables.into_iter().flatten().find(|url| !url.is_empty()) {
                builder = builder
                    .proxy(reqwest::Proxy::https(url)?.no_proxy(reqwest::NoProxy::from_env()));
            }
            Ok::<_, reqwest::Error>(builder)
        };
        let own = ca_pem.map(certificates).transpose()?.unwrap_or_default();
        // A machine without root certificates can still reach a loopback issuer.
        if system_roots && let Ok(client) = builder()?.tls_certs_merge(own.clone()).build() {
            return Ok(Self(client));
        }
        Ok(Self(builder()?.tls_certs_only(own).build()?))
    }

    pub fn post(&self, url: &SafeUrl) -> RequestBuilder {
        self.0.post(url.0.clone()).header("accept", "application/json")
    }

    pub fn delete(&self, url: &SafeUrl) -> RequestBuilder {
        self.0.delete(url.0.clone()).header("accept", "application/json")
    }

    pub fn get(&self, url: &SafeUrl) -> RequestBuilder {
        self.0.get(url.0.clone()).header("accept", "application/json, */*;q=0.5")
    }
}

pub fn certificates(pem: &str) -> anyhow::Result<Vec<Certificate>> {
    let found = Certificate::from_pem_bundle(pem.as_bytes()).unwrap_or_default();
    ensure!(!found.is_empty(), "it holds no PEM certificate");
    Ok(found)
}

/// An answer, read whole.
pub struct Reply {
    pub status: StatusCode,
    pub body: Vec<u8>,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> anyhow::Result<Self> {
        Self::within(request, BODY_LIMIT).await
    }

    /// Like `to`, for an answer of up to `limit` bytes.
    pub async fn within(request: RequestBuilder, limit: usize) -> anyhow::Result<Self> {
        let mut response = request.send().await.map_err(reqwest::Error::without_url)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
            ensure!(body.len() + chunk.len() <= limit, "the answer is over {} MiB", limit >> 20);
            body.extend_from_slice(&chunk);
        }
        let coding = response.headers().get(CONTENT_ENCODING);
        let deflated = coding.is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"deflate"));
        // A stored file may be gzipped with no header to say so.
        if body.starts_with(GZIP_MAGIC) || deflated && !body.is_empty() {
            body = tokio::task::spawn_blocking(move || decompress(&body, limit)).await??;
        }
        Ok(Self { status: response.status(), body: without_byte_order_mark(body) })
    }

    pub fn successful(self) -> anyhow::Result<Self> {
        let status = self.status;
        ensure!(!status.is_redirection(), "the answer is {status}; redirects are not followed");
        ensure!(status.is_success(), "the answer is {status}");
        Ok(self)
    }

    /// The body as JSON. The error quotes none of it, as it may hold a token.
    pub fn json<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        serde_json::from_slice(&self.body)
            .map_err(|_| anyhow!("the answer is not the expected JSON"))
    }
}

fn decompress(packed: &[u8], limit: usize) -> anyhow::Result<Vec<u8>> {
    let read = |decoder: &mut dyn Read| {
        let mut body = Vec::new();
        decoder.take(limit as u64 + 1).read_to_end(&mut body).map(|_| body)
    };
    let body = if packed.starts_with(GZIP_MAGIC) {
        read(&mut MultiGzDecoder::new(packed))
    } else {
        // Servers disagree on whether "deflate" has zlib's wrapping.
        read(&mut ZlibDecoder::new(packed)).or_else(|_| read(&mut DeflateDecoder::new(packed)))
    };
    let body = body.context("the answer cannot be decompressed")?;
    ensure!(body.len() <= limit, "the answer is over {} MiB once it is decompressed", limit >> 20);
    Ok(body)
}

/// The body in UTF-8, if a mark says what it is in.
fn without_byte_order_mark(body: Vec<u8>) -> Vec<u8> {
    let text = Encoding::for_bom(&body).and_then(|(encoding, mark)| {
        encoding.decode_without_bom_handling_and_without_replacement(&body[mark..])
    });
    text.map(|text| text.into_owned().into_bytes()).unwrap_or(body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_compression_is_read_up_to_the_limit() {
        use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

        for (size, fits) in [(BODY_LIMIT, true), (BODY_LIMIT + 1, false)] {
            let (body, level) = (vec![b' '; size], flate2::Compression::fast());
            let encoders: [&mut dyn Read; 3] = [
                &mut GzEncoder::new(&body[..], level),
                &mut ZlibEncoder::new(&body[..], level),
                &mut DeflateEncoder::new(&body[..], level),
            ];
            for encoder in encoders {
                let mut packed = Vec::new();
                encoder.read_to_end(&mut packed).unwrap();
                assert_eq!(
                    decompress(&packed, BODY_LIMIT).ok().map(|read| read == body),
                    fits.then_some(true)
                );
            }
        }
    }

    #[test]
    fn plain_http_is_for_loopback_alone() {
        for (url, safe) in [
            ("https://iam.example.org/", true),
            ("http://127.0.0.1:8080/", true),
            ("http://[::1]/", true),
            ("http://LOCALHOST/", true),
            ("http://iam.example.org/", false),
            ("http://localhost.example.org/", false),
            ("http://127.0.0.1@example.org/", false),
            ("file:///keys.json", false),
        ] {
            assert_eq!(SafeUrl::parse(url).is_ok(), safe, "{url}");
        }
    }
}
