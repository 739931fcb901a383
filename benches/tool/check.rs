//! A `CheckRequest` with every field that Envoy 1.40 sends, also those that the service skips.
//!
//! The service's own messages lack those fields, so this writes them by Envoy's numbers.

use std::time::UNIX_EPOCH;

use prost::encoding::{WireType, encode_key, encode_varint};
use uuid::Uuid;

use super::plan::{HOST, Header, TARGET};

const INGRESS: &str = "10.244.1.17";
const ENVOY: &str = "10.244.2.31";

pub fn encode(headers: &[Header<'_>], raw_headers: bool) -> Vec<u8> {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default();
    let time = [number(1, now.as_secs()), number(2, now.subsec_micros() * 1000)];
    let attributes = [
        field(1, peer(INGRESS, 52686)),
        field(2, peer(ENVOY, 8080)),
        message(4, &[message(1, &time), field(2, http(headers, raw_headers))]),
        field(11, ""), // metadata_context
        field(13, ""), // route_metadata_context
    ];
    message(1, &attributes)
}

fn peer(address: &str, port: u16) -> Vec<u8> {
    field(1, message(1, &[field(2, address), number(3, port)]))
}

fn http(sent: &[Header<'_>], raw_headers: bool) -> Vec<u8> {
    let id = Uuid::new_v4();
    let mut headers = vec![
        (":authority", HOST.into()),
        (":path", TARGET.into()),
        (":method", "GET".into()),
        (":scheme", "https".into()),
    ];
    headers.extend_from_slice(sent);
    if let Some((_, hops)) = headers.iter_mut().find(|(name, _)| *name == "x-forwarded-for") {
        let client = std::mem::replace(hops, format!("{hops},{INGRESS}"));
        headers.push(("x-envoy-external-address", client));
    }
    headers.push(("x-request-id", id.to_string()));
    let entries = |entry_tag, value_tag| {
        let entry = |(name, value): &Header<'_>| {
            message(entry_tag, &[field(1, name), field(value_tag, value)])
        };
        Vec::from_iter(headers.iter().flat_map(entry))
    };
    let (map, list) =
        if raw_headers { (vec![], field(13, entries(1, 3))) } else { (entries(3, 2), vec![]) };
    let fields = [
        field(1, id.as_u64_pair().0.to_string()),
        field(2, "GET"),
        map,
        field(4, TARGET),
        field(5, HOST),
        field(6, "https"),
        field(10, "HTTP/1.1"),
        list,
    ];
    fields.concat()
}

fn message(tag: u32, fields: &[Vec<u8>]) -> Vec<u8> {
    field(tag, fields.concat())
}

fn field(tag: u32, value: impl AsRef<[u8]>) -> Vec<u8> {
    let (value, mut out) = (value.as_ref(), Vec::new());
    encode_key(tag, WireType::LengthDelimited, &mut out);
    encode_varint(value.len() as u64, &mut out);
    out.extend_from_slice(value);
    out
}

fn number(tag: u32, value: impl Into<u64>) -> Vec<u8> {
    let mut out = Vec::new();
    encode_key(tag, WireType::Varint, &mut out);
    encode_varint(value.into(), &mut out);
    out
}
