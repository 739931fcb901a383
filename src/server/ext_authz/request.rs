//! Reads a `CheckRequest`.

use super::wire::{field, fields};
use crate::model::Request;

/// `None` unless it describes an HTTP request, in text wherever text is needed.
pub fn read(check: &[u8]) -> Option<Request<'_>> {
    let mut request = Request { headers: Vec::with_capacity(24), ..Request::default() };
    let mut has_http = false;
    field(check, 1, |attributes| {
        fields(attributes, |number, value| match number {
            1 => read_source(value, &mut request),
            4 => field(value, 2, |http| {
                has_http = true;
                read_http(http, &mut request)
            }),
            10 => read_context_extension(value, &mut request),
            _ => Some(()),
        })
    })?;
    has_http.then_some(request)
}

fn read_source<'a>(peer: &'a [u8], request: &mut Request<'a>) -> Option<()> {
    field(peer, 1, |address| {
        field(address, 1, |socket| {
            field(socket, 2, |ip| {
                request.client = text(ip).unwrap_or_default();
                Some(())
            })
        })
    })
}

fn read_http<'a>(http: &'a [u8], request: &mut Request<'a>) -> Option<()> {
    fields(http, |number, value| {
        match number {
            2 => request.method = text(value)?,
            3 => read_header(value, request)?,
            4 => request.target = text(value)?,
            5 => request.host = text(value)?,
            13 => field(value, 1, |header| read_header(header, request))?,
            _ => {}
        }
        Some(())
    })
}

fn read_header<'a>(header: &'a [u8], request: &mut Request<'a>) -> Option<()> {
    let [name, value, raw_value] = entry(header)?;
    request.headers.push((text(name)?, if raw_value.is_empty() { value } else { raw_value }));
    Some(())
}

fn read_context_extension<'a>(extension: &'a [u8], request: &mut Request<'a>) -> Option<()> {
    if let [b"peer", value, _] = entry(extension)? {
        request.peer.get_or_insert(text(value).unwrap_or_default());
    }
    Some(())
}

/// The first three fields of a header, or of an entry of a map.
fn entry(message: &[u8]) -> Option<[&[u8]; 3]> {
    let mut found = [&[][..]; 3];
    fields(message, |number, value| {
        if let 1..=3 = number {
            found[number as usize - 1] = value;
        }
        Some(())
    })?;
    Some(found)
}

fn text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok()
}
