//! Checks sent straight to a gRPC port, in the frames that an Envoy worker sends.
//!
//! It writes HTTP/2 itself. A client on the h2 crate takes about as much CPU as the server, so
//! it would be what is measured.

use std::collections::BTreeMap;
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, bail};
use bytes::{Buf, BufMut};
use prost::Message;

use super::check;
use super::plan::{self, HttpStatus, Plan};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const INITIAL_WINDOW: usize = 65_535;
const RECEIVE_WINDOW: usize = 1 << 24;

/// `:method: POST`, `:scheme: http` and the `:path` of `Check`, in HPACK. Envoy never indexes
/// the path, so a server undoes its Huffman code for each call.
const REQUEST_LINE: &[u8] = b"\x83\x86\x04\x9f\x60\xb5\x77\x3f\xa5\xd0\x5b\x3b\x98\x85\x5c\x76\
    \xa6\x75\xfb\xb2\xbc\x36\xa6\x73\xd8\x6f\x63\x49\x8f\x53\x17\xa7\x29\x3a\xff";
/// The first call on a connection adds these to HPACK's table, and the others refer to them.
const METADATA: [(&str, &str); 7] = [
    (":authority", "reana-authz"),
    ("te", "trailers"),
    ("grpc-timeout", "3000m"),
    ("content-type", "application/grpc"),
    ("x-envoy-internal", "true"),
    ("x-forwarded-for", "10.244.2.31"),
    ("x-envoy-expected-rq-timeout-ms", "3000"),
];
const FIRST_DYNAMIC_INDEX: u8 = 62;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    #[command(flatten)]
    plan: plan::Options,
    /// Calls under way on each connection
    #[arg(long)]
    streams: usize,
    /// Describe headers as Envoy does under encode_raw_headers
    #[arg(long)]
    raw_headers: bool,
}

/// Of a `CheckResponse`, only what tells its HTTP status.
#[derive(Message)]
struct Reply {
    #[prost(message, optional, tag = "1")]
    status: Option<Status>,
    #[prost(message, optional, tag = "2")]
    denial: Option<Denial>,
}

#[derive(Message)]
struct Denial {
    #[prost(message, optional, tag = "1")]
    status: Option<Status>,
}

#[derive(Message)]
struct Status {
    #[prost(uint32, tag = "1")]
    code: u32,
}

struct Connection<'a> {
    socket: BufReader<&'a TcpStream>,
    unsent: Vec<u8>,
    next_stream: u32,
    /// The reply so far of each call under way.
    calls: BTreeMap<u32, Vec<u8>>,
    send_window: usize,
    unacknowledged: usize,
    answers: Vec<HttpStatus>,
}

pub fn run(options: Options) -> anyhow::Result<serde_json::Value> {
    let plan = Plan::new(options.plan, |headers| {
        let check = check::encode(headers, options.raw_headers);
        [&[0][..], &(check.len() as u32).to_be_bytes(), &check].concat()
    })?;
    plan.run(|plan, socket| Connection::new(socket).run(plan, options.streams))
}

impl<'a> Connection<'a> {
    fn new(socket: &'a TcpStream) -> Self {
        let mut connection = Self {
            socket: BufReader::with_capacity(1 << 16, socket),
            unsent: PREFACE.into(),
            next_stream: 1,
            calls: BTreeMap::new(),
            send_window: INITIAL_WINDOW,
            unacknowledged: 0,
            answers: Vec::new(),
        };
        connection.queue(SETTINGS, 0, 0, &[]);
        connection.grant(RECEIVE_WINDOW);
        connection
    }

    fn run(mut self, plan: &Plan, streams: usize) -> anyhow::Result<Vec<HttpStatus>> {
        let (mut checks, mut payload) = (std::iter::from_fn(|| plan.next()).peekable(), Vec::new());
        while checks.peek().is_some() || !self.calls.is_empty() {
            // As in an event loop, all that has arrived is handled before anything is written.
            if self.socket.buffer().is_empty() {
                while self.calls.len() < streams
                    && let Some(check) = checks.next_if(|check| check.len() <= self.send_window)
                {
                    self.call(check);
                }
                self.socket.get_mut().write_all(&self.unsent)?;
                self.unsent.clear();
            }
            self.receive(&mut payload)?;
        }
        Ok(self.answers)
    }

    fn call(&mut self, check: &[u8]) {
        let stream = self.next_stream;
        self.next_stream += 2;
        self.send_window -= check.len();
        self.queue(HEADERS, END_HEADERS, stream, &header_block(stream == 1));
        self.queue(DATA, END_STREAM, stream, check);
        self.calls.insert(stream, Vec::new());
    }

    fn receive(&mut self, payload: &mut Vec<u8>) -> anyhow::Result<()> {
        let mut head = [0; 9];
        self.socket.read_exact(&mut head).context("the server does not answer")?;
        let mut head = &head[..];
        payload.resize(head.get_uint(3).try_into()?, 0);
        self.socket.read_exact(payload)?;
        let (kind, flags, stream) = (head.get_u8(), head.get_u8(), head.get_u32());
        match kind {
            DATA => {
                self.calls.get_mut(&stream).context("data for no call")?.put_slice(payload);
                self.unacknowledged += payload.len();
                if self.unacknowledged > RECEIVE_WINDOW / 2 {
                    self.grant(self.unacknowledged);
                }
            }
            HEADERS if flags & END_STREAM != 0 => {
                let reply = self.calls.remove(&stream).context("trailers for no call")?;
                self.answers.push(http_status(&reply)?);
            }
            SETTINGS if flags & ACK == 0 => self.queue(SETTINGS, ACK, 0, &[]),
            PING if flags & ACK == 0 => self.queue(PING, ACK, 0, payload),
            WINDOW_UPDATE if stream == 0 => {
                self.send_window += usize::try_from((&payload[..]).try_get_u32()?)?;
            }
            RST_STREAM => bail!("the server reset a call: {}", payload.escape_ascii()),
            GOAWAY => bail!("the server sent GOAWAY: {}", payload.escape_ascii()),
            _ => {}
        }
        Ok(())
    }

    fn grant(&mut self, bytes: usize) {
        self.unacknowledged = 0;
        self.queue(WINDOW_UPDATE, 0, 0, &(bytes as u32).to_be_bytes());
    }

    fn queue(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.unsent.put_uint(payload.len() as u64, 3);
        self.unsent.put_slice(&[kind, flags]);
        self.unsent.put_u32(stream);
        self.unsent.put_slice(payload);
    }
}

fn header_block(first: bool) -> Vec<u8> {
    let mut block = REQUEST_LINE.to_vec();
    if first {
        for (name, value) in METADATA {
            block.put_u8(0x40);
            for text in [name, value] {
                block.put_u8(text.len() as u8);
                block.put_slice(text.as_bytes());
            }
        }
    } else {
        block.extend((0..METADATA.len() as u8).rev().map(|age| 0x80 | (FIRST_DYNAMIC_INDEX + age)));
    }
    block
}

fn http_status(reply: &[u8]) -> anyhow::Result<HttpStatus> {
    match Reply::decode(reply.get(5..).context("a gRPC error")?)? {
        Reply { status: Some(Status { code: 0 }), denial: None } => Ok(200),
        Reply { denial: Some(Denial { status: Some(status) }), .. } => {
            Ok(status.code.try_into()?)
        }
        _ => bail!("an answer that neither allows nor denies"),
    }
}
