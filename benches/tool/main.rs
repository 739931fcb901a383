//! What `make bench` needs beside the service: a floor to compare it with, and load.

mod check;
mod floor;
mod grpc;
mod http;
mod plan;
mod signature;

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Parser;

mod proto {
    tonic::include_proto!("envoy.service.auth.v3");
}

/// The service's allocator, so that the floor has it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
enum Command {
    /// A tonic server that allows everything and sets one header
    Floor { address: SocketAddr },
    /// Send requests over HTTP/1.1, and print what happened as JSON
    Http(plan::Options),
    /// Send checks straight to a gRPC port
    Grpc(grpc::Options),
    /// Print the microseconds that one RS256 signature check takes
    Signature { public_key: PathBuf, token: String },
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Floor { address } => floor::run(address)?,
        Command::Http(options) => println!("{}", http::run(options)?),
        Command::Grpc(options) => println!("{}", grpc::run(options)?),
        Command::Signature { public_key, token } => {
            println!("{}", signature::microseconds(&token, &signature::key(&public_key)?)?);
        }
    }
    Ok(())
}
