//! HTTP/1.1 load, with one request under way on each connection.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::Context;

use super::plan::{HOST, Header, HttpStatus, Options, Plan, TARGET};

pub fn run(options: Options) -> anyhow::Result<serde_json::Value> {
    Plan::new(options, request)?.run(connection)
}

fn request(headers: &[Header<'_>]) -> Vec<u8> {
    let lines: String =
        headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    format!("GET {TARGET} HTTP/1.1\r\nhost: {HOST}\r\n{lines}\r\n").into()
}

fn connection(plan: &Plan, mut stream: &TcpStream) -> anyhow::Result<Vec<HttpStatus>> {
    let (mut reader, mut answers) = (BufReader::new(stream), Vec::new());
    while let Some(request) = plan.next() {
        stream.write_all(request)?;
        answers.push(response(&mut reader)?);
    }
    Ok(answers)
}

fn response(reader: &mut impl BufRead) -> anyhow::Result<HttpStatus> {
    let mut line = String::new();
    reader.read_line(&mut line)?;
    let status = line.split(' ').nth(1).context("the connection was closed")?.parse()?;
    let mut length = 0;
    while line.len() > 2 {
        line.clear();
        reader.read_line(&mut line)?;
        if let Some(value) = line.strip_prefix("content-length:") {
            length = value.trim().parse()?;
        }
    }
    std::io::copy(&mut reader.take(length), &mut std::io::sink())?;
    Ok(status)
}
