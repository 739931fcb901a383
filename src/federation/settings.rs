//! This instance's keys, and its peers.

use std::time::Duration;

use super::SigningKey;
use crate::model::Requirement;
use crate::oauth::http::SafeUrl;
use crate::token::IssuerSettings;

#[derive(Debug)]
pub struct Federation {
    pub issuer: String,
    pub url: SafeUrl,
    /// The first signs. All are published.
    pub signing_keys: Vec<SigningKey>,
    pub token_lifetime: Duration,
    pub peers: Vec<Peer>,
    /// The issuers that peers speak for and that are not trusted directly.
    pub vouched: Vec<IssuerSettings>,
}

#[derive(Debug)]
pub struct Peer {
    /// The peer as an issuer of tokens for us.
    pub incoming: IssuerSettings,
    /// Absent if nobody is sent there.
    pub outgoing: Option<Outgoing>,
    pub hosts: Vec<String>,
}

/// Who may go to a peer, and what it is told of them.
#[derive(Debug)]
pub struct Outgoing {
    pub require: Requirement,
    pub groups: Vec<String>,
    pub roles: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Vec<&'static str>,
    /// The paths of further claims, for the peer's own `require.claims`.
    pub other_claims: Vec<String>,
}

impl Federation {
    /// The peer with this name or issuer.
    pub fn peer(&self, name: &str) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.name() == name || peer.incoming.is_called(name))
    }
}

impl Peer {
    pub fn name(&self) -> &str {
        &self.incoming.name
    }
}
