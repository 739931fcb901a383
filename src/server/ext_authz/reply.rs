//! Writes a `CheckResponse`.

use super::wire::Writer;
use crate::decision::{Decision, Permit, Refusal};
use crate::model::Request;

/// `OVERWRITE_IF_EXISTS_OR_ADD`. Envoy overwrites request headers whatever this says, but
/// would append to response headers.
const OVERWRITE: usize = 2;

pub fn write(decision: &Decision, request: &Request<'_>) -> Vec<u8> {
    let mut reply = Writer(Vec::with_capacity(1024));
    match &decision.verdict {
        Ok(permit) => {
            reply.message(1, |status| status.number(1, tonic::Code::Ok as usize));
            reply.message(3, |ok| allow(ok, permit));
        }
        Err(refusal) => {
            reply.message(1, |status| status.number(1, grpc_code(refusal) as usize));
            reply.message(2, |denied| deny(denied, refusal, request));
        }
    }
    reply.message(4, |metadata| {
        member(metadata, "reason", decision.reason());
        if let Some(user) = decision.facts.user_id.filter(|_| !decision.is_shadowed()) {
            member(metadata, "user_id", user.0.hyphenated().encode_lower(&mut [0; 36]));
        }
    });
    reply.0
}

fn allow(ok: &mut Writer, permit: &Permit) {
    permit.set.iter().for_each(|(name, value)| header(ok, 2, name, value));
    // Setting `:path` keeps the rest of the query as it is. Envoy's query mutations would sort it.
    permit.target.iter().for_each(|target| header(ok, 2, ":path", target));
    permit.remove.iter().for_each(|name| ok.text(5, name));
    permit.notice.iter().for_each(|(name, value)| header(ok, 6, name, value));
}

fn deny(denied: &mut Writer, refusal: &Refusal, request: &Request<'_>) {
    denied.message(1, |status| status.number(1, refusal.code.status().into()));
    refusal.headers().into_iter().for_each(|(name, value)| header(denied, 2, name, value));
    denied.text(3, &refusal.body(request.id()).to_string());
}

fn grpc_code(refusal: &Refusal) -> tonic::Code {
    match refusal.code.status() {
        400 => tonic::Code::InvalidArgument,
        401 => tonic::Code::Unauthenticated,
        503 => tonic::Code::Unavailable,
        _ => tonic::Code::PermissionDenied,
    }
}

fn header(to: &mut Writer, field: u8, name: &str, value: &str) {
    to.message(field, |option| {
        option.message(1, |header| {
            header.text(1, name);
            header.text(2, value);
        });
        option.number(3, OVERWRITE);
    });
}

/// A string in a `google.protobuf.Struct`.
fn member(to: &mut Writer, name: &str, value: &str) {
    to.message(1, |entry| {
        entry.text(1, name);
        entry.message(2, |kind| kind.text(3, value));
    });
}
