//! What `make bench` needs beside the service: a floor to compare it with, and load.

mod floor;
mod grpc;
mod http;
mod plan;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, ensure};
use clap::Parser;
use jsonwebtoken::{Algorithm, DecodingKey};

mod proto {
    tonic::include_proto!("envoy.service.auth.v3");
}

#[derive(Parser)]
enum Command {
    /// A tonic server that allows everything and sets one header
    Floor { address: SocketAddr },
    /// Send requests over HTTP/1.1, and print what happened as JSON
    Http(plan::Options),
    /// Send checks straight to a gRPC port
    Grpc(plan::Options),
    /// Print the microseconds that jsonwebtoken takes to check one RS256 signature
    Signature { public_key: PathBuf, token: String },
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Floor { address } => floor::serve(address)?,
        Command::Http(options) => println!("{}", http::run(&options.plan()?)?),
        Command::Grpc(options) => println!("{}", grpc::run(options.plan()?)?),
        Command::Signature { public_key, token } => {
            let key = DecodingKey::from_rsa_pem(&std::fs::read(public_key)?)?;
            let (message, signature) = token.rsplit_once('.').context("not a JWT")?;
            let (rounds, began) = (3_000, Instant::now());
            for _ in 0..rounds {
                let message = std::hint::black_box(message.as_bytes());
                ensure!(jsonwebtoken::crypto::verify(signature, message, &key, Algorithm::RS256)?);
            }
            println!("{}", began.elapsed().as_secs_f64() * 1e6 / f64::from(rounds));
        }
    }
    Ok(())
}
