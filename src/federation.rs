//! Peer tokens: how this instance speaks for its users to another.

mod keys;
mod mint;
mod settings;

pub use self::keys::SigningKey;
pub use self::mint::{Error, Mint, Minted};
pub use self::settings::{Federation, Outgoing, Peer};
