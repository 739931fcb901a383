//! HTTP/1.1 load. It has a thread per connection, since an async timer is too coarse for pacing.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};

use super::plan::{Plan, Sample};

pub fn run(plan: &Plan) -> anyhow::Result<serde_json::Value> {
    let samples = std::thread::scope(|scope| {
        let threads =
            Vec::from_iter((0..plan.options.concurrency).map(|_| scope.spawn(|| connection(plan))));
        let joined =
            threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a panic"))?);
        joined.collect::<anyhow::Result<Vec<_>>>()
    })?;
    Ok(plan.report(samples.concat()))
}

fn connection(plan: &Plan) -> anyhow::Result<Vec<Sample>> {
    let stream = TcpStream::connect(plan.options.address)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(Duration::from_secs(10)))?;
    let (mut reader, mut samples) = (BufReader::new(&stream), Vec::new());
    while let Some((token, due)) = plan.next() {
        let request = format!(
            "GET /api/workflows?type=batch HTTP/1.1\r\nhost: reana.example.org\r\n\
             user-agent: python-requests/2.32\r\naccept: application/json\r\n\
             authorization: Bearer {token}\r\n\r\n"
        );
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        (&stream).write_all(request.as_bytes())?;
        samples.push((response(&mut reader)?, due.elapsed()));
    }
    Ok(samples)
}

fn response(reader: &mut impl BufRead) -> anyhow::Result<u16> {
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
