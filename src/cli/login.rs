//! `login`.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use clap::Args;
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

use super::secrets::secret_from;
use super::target::Address;
use super::whoami::show_account;
use crate::client::{
    Keyring, Offer, Prompt, Provider, Server, Session, Visit, browser_login, device_login,
};
use crate::oauth::ClientId;
use crate::oauth::http::SafeUrl;
use crate::util::clock::Clock;
use crate::util::text::Shown;

const ONCE_MORE: &str =
    "Your provider refused offline_access. Approve once more, for a shorter login.";

#[derive(Args)]
pub struct Login {
    #[command(flatten)]
    address: Address,
    /// The identity provider, by its name or URL, if the server offers several
    #[arg(long)]
    issuer: Option<String>,
    /// A private CA of the server or the provider; else REANA_SERVER_CA_CERTS. It is remembered
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The scopes to ask for, in place of those that the server names
    #[arg(long)]
    scope: Option<String>,
    /// Another client than the one that the server names
    #[arg(long)]
    client_id: Option<String>,
    /// That client's secret, else REANA_AUTHZ_CLIENT_SECRET; logs in as its service account
    #[arg(long, value_name = "FILE", requires = "client_id")]
    client_secret_file: Option<PathBuf>,
    /// Where that client gets its tokens, if not at the provider's token endpoint. It is remembered
    #[arg(long, value_name = "URL", requires = "client_id", value_parser = SafeUrl::parse)]
    token_url: Option<SafeUrl>,
    /// Log in with a browser on this machine, even if the provider has the device flow
    #[arg(long, conflicts_with_all = ["client_secret_file", "token_url"])]
    browser: bool,
    /// Show no QR code
    #[arg(long)]
    no_qr: bool,
}

impl Login {
    pub async fn run(self, clock: &Clock) -> anyhow::Result<()> {
        let url = self.address.url()?;
        let ca_pem = Keyring::lock(url.clone())?.trusted_ca(self.ca_file.clone())?;
        let server = Server::new(url.clone(), ca_pem.as_deref()).context("--ca-file")?;
        let mut offers = server.offers().await?;
        offers.retain(|offer| offer.cli_client_id.is_some() || self.client_id.is_some());
        let offer = self.choose(offers)?;

        let secret = secret_from(self.client_secret_file.as_deref(), "REANA_AUTHZ_CLIENT_SECRET")?;
        let client = match self.client_id.clone() {
            Some(id) => ClientId { id, secret },
            None => ClientId { id: offer.cli_client_id.clone().unwrap_or_default(), secret: None },
        };
        let is_person = client.secret.is_none();
        ensure!(
            !is_person || self.token_url.is_none(),
            "--token-url is for a client with a secret; give --client-secret-file too"
        );
        ensure!(
            is_person || !self.browser,
            "--browser is for a person; unset REANA_AUTHZ_CLIENT_SECRET"
        );
        let audience = offer.audience.clone();
        let scope = self.scope.clone().or_else(|| is_person.then(|| offer.scopes.join(" ")));
        let mut provider = Provider::discover(&server.http, offer, client, scope).await?;
        if let Some(url) = self.token_url.clone() {
            provider.use_token_endpoint(url, audience);
        }
        let tokens = if !is_person {
            provider.client_credentials(&server.http).await.context("the login failed")?
        } else if self.browser || provider.device_authorization_endpoint.is_none() {
            let port = server.loopback_port(&provider.issuer).await?;
            browser_login(&server.http, &provider, port, |visit| show_visit(&visit)).await?
        } else {
            device_login(&server.http, &provider, |prompt| self.show(&prompt)).await?
        };

        let session = Session::new(provider, ca_pem, tokens, clock)?;
        let keyring = Keyring::lock(url)?;
        keyring.save(&session)?;
        keyring.make_current()?;
        drop(keyring);
        eprintln!("Logged in at {}.", Shown(&session.provider.issuer));
        match server.whoami(&session.access_token).await {
            Ok(account) => show_account(&account),
            Err(error) => eprintln!("REANA does not let you in yet: {error:#}"),
        }
        if !matches!(self.address.exported_source(), Ok(None)) {
            eprintln!("warning: this login is not used while REANA_AUTHZ_FROM is set");
        }
        Ok(())
    }

    fn choose(&self, mut offers: Vec<Offer>) -> anyhow::Result<Offer> {
        let names =
            Vec::from_iter(offers.iter().map(|offer| Shown(&offer.name).to_string())).join(", ");
        let named = |text: &str| {
            let text = text.trim().trim_end_matches('/');
            // A URL pins the issuer: no offer can pass for it by taking it as its name.
            let is = |name: &String| name.trim_end_matches('/').eq_ignore_ascii_case(text);
            offers.iter().position(|offer| {
                is(if text.contains("://") { &offer.issuer } else { &offer.name })
            })
        };
        let chosen = match (&self.issuer, offers.len()) {
            (_, 0) => {
                bail!("this server offers no login; its administrator must set `cli_client_id`")
            }
            (Some(name), _) => named(name),
            (None, 1) => Some(0),
            (None, count) => {
                for (number, offer) in (1..).zip(&offers) {
                    let url = Some(&offer.issuer).filter(|url| **url != offer.name);
                    eprintln!(
                        "  {number}. {} {}",
                        Shown(&offer.name),
                        Shown(url.map_or("", |url| url))
                    );
                }
                eprint!("Log in with [1-{count}]: ");
                let answer = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
                let number =
                    answer.trim().parse::<usize>().ok().filter(|n| (1..=count).contains(n));
                number.map(|number| number - 1).or_else(|| named(&answer))
            }
        };
        Ok(offers
            .swap_remove(chosen.with_context(|| format!("give --issuer with one of: {names}"))?))
    }

    fn show(&self, prompt: &Prompt<'_>) {
        if prompt.again {
            eprintln!("{ONCE_MORE}");
        }
        eprintln!("Open this link: {}\nCode: {}", prompt.link, Shown(prompt.code));
        if let Ok(code) = QrCode::with_error_correction_level(prompt.link.to_string(), EcLevel::L)
            && !self.no_qr
            && std::io::stderr().is_terminal()
        {
            // Black on white whatever the terminal's colours, as scanners expect.
            for line in code.render::<Dense1x2>().build().lines() {
                eprintln!("\x1b[30;107m{line}\x1b[0m");
            }
        }
        eprintln!("Waiting for you to log in there. Ctrl-C gives up.");
    }
}

fn show_visit(Visit { link, port, again }: &Visit) {
    if *again {
        eprintln!("{ONCE_MORE}");
    }
    eprintln!("Open this link: {link}");
    eprintln!(
        "If your browser is on another machine, first run there: ssh -L {port}:127.0.0.1:{port} \
         THIS_HOST"
    );
    eprintln!("Waiting for you to log in there. Ctrl-C gives up.");
    if let Some(program) = browser() {
        // The link is on the screen, so it does not matter if this fails.
        let mut command = Command::new(program);
        command.arg(link.to_string()).stdin(Stdio::null());
        command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok();
    }
}

/// The program that opens a link. Without a display, xdg-open would start a text browser.
fn browser() -> Option<String> {
    let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    let usual = if cfg!(target_os = "macos") {
        Some("open")
    } else {
        variable("DISPLAY").or(variable("WAYLAND_DISPLAY")).map(|_| "xdg-open")
    };
    variable("BROWSER").or(usual.filter(|_| std::io::stderr().is_terminal()).map(String::from))
}
