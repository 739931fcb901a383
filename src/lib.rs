//! External authorization for REANA: a JWT in, a REANA user id out.
//!
//! The interface is the `reana-authz` command, its configuration and its protocols. The
//! library exposes nothing but the command's entry point.

mod accounts;
mod app;
mod cli;
mod client;
mod config;
mod decision;
mod federation;
#[cfg(test)]
mod floors;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod import;
mod model;
mod oauth;
mod reana;
mod server;
mod store;
mod telemetry;
mod token;
mod util;
mod web_login;

pub use cli::run;
