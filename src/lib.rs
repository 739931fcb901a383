//! External authorization for REANA: a JWT in, a REANA user id out.
//!
//! The interface is the `reana-authz` command, its configuration and its protocols. The
//! library exposes nothing but the command's entry point.

mod app;
mod cli;
mod client;
mod config;
mod decision;
mod federation;
mod flights;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod http;
mod identity;
mod import;
mod oauth;
mod reana;
mod secret;
mod server;
mod store;
mod telemetry;
mod text;
mod token;

pub use cli::run;
