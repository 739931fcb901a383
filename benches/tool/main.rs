//! What `make bench` needs beside the service: a floor to compare it with, and load.

mod floor;
mod grpc;
mod http;
mod plan;
mod signature;

use std::path::PathBuf;

use clap::Parser;

mod proto {
    tonic::include_proto!("envoy.service.auth.v3");
}

#[derive(Parser)]
enum Command {
    /// A tonic server that allows everything and sets one header
    Floor(floor::Options),
    /// Send requests over HTTP/1.1, and print what happened as JSON
    Http(plan::Options),
    /// Send checks straight to a gRPC port
    Grpc(plan::Options),
    /// Print the microseconds that one RS256 signature check takes
    Signature { public_key: PathBuf, token: String },
}

pub fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Floor(options) => floor::run(options)?,
        Command::Http(options) => println!("{}", http::run(&options.plan()?)?),
        Command::Grpc(options) => println!("{}", grpc::run(options.plan()?)?),
        Command::Signature { public_key, token } => {
            println!("{}", signature::microseconds(&token, &signature::key(&public_key)?)?);
        }
    }
    Ok(())
}
