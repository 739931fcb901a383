//! Compares our reading of a `CheckRequest` with prost's.

use prost::Message;

use self::proto::{CheckRequest, HeaderValue};

#[allow(dead_code, reason = "the benchmark uses the rest")]
pub mod proto {
    tonic::include_proto!("envoy.service.auth.v3");
}

/// What both can read, they read alike.
pub fn check(data: &[u8]) {
    let (Some(ours), Ok(theirs)) = (super::request::read(data), CheckRequest::decode(data)) else {
        return;
    };
    let attributes = theirs.attributes.expect("we found attributes");
    let http = attributes.request.and_then(|request| request.http).expect("we found a request");
    assert_eq!([ours.method, ours.target, ours.host], [http.method, http.path, http.host]);
    let or_empty = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap_or_default();
    let socket = attributes.source.and_then(|peer| peer.address?.socket_address);
    assert_eq!(ours.client, or_empty(&socket.unwrap_or_default().address));
    let peer = attributes.context_extensions.iter().find(|entry| entry.key == "peer");
    assert_eq!(ours.peer.map(String::from), peer.map(|entry| or_empty(&entry.value)));
    let pair = |HeaderValue { key, value, raw_value }| {
        (or_empty(&key), if raw_value.is_empty() { value } else { raw_value }.to_vec())
    };
    // Envoy sends one form or the other, so their order among each other means nothing.
    let is_mixed = !http.headers.is_empty() && http.header_map.is_some();
    let both = http.headers.into_iter().chain(http.header_map.unwrap_or_default().headers);
    let mut theirs = Vec::from_iter(both.map(pair));
    let mut ours =
        Vec::from_iter(ours.headers.iter().map(|&(name, value)| (name.into(), value.into())));
    if is_mixed {
        ours.sort();
        theirs.sort();
    }
    assert_eq!(ours, theirs);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::proto::peer::{Address, SocketAddress};
    use super::proto::{AttributeContext, AttributeRequest, HeaderMap, HttpRequest, Peer};
    use super::*;

    fn encoded([name, value, other]: [String; 3], is_raw: bool) -> Vec<u8> {
        let header = |key: &str, raw: bool| HeaderValue {
            key: key.to_owned().into(),
            value: value.clone().into(),
            raw_value: if raw { other.clone().into() } else { Default::default() },
        };
        let headers = vec![header(&name, is_raw), header("cookie", false)];
        let (headers, header_map) =
            if is_raw { (Vec::new(), Some(HeaderMap { headers })) } else { (headers, None) };
        let socket_address = Some(SocketAddress { address: other.clone().into() });
        let (method, path, host) = (name.into(), value.clone().into(), other.clone().into());
        let http = Some(HttpRequest { method, path, host, headers, header_map });
        let attributes = Some(AttributeContext {
            source: Some(Peer { address: Some(Address { socket_address }) }),
            request: Some(AttributeRequest { http }),
            context_extensions: vec![header("other", false), header("peer", false)],
        });
        CheckRequest { attributes }.encode_to_vec()
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn a_check_is_read_as_prost_reads_it_whole_merged_or_damaged(
            texts in prop::array::uniform3(".{0,150}"),
            is_raw: bool,
            damage in prop::array::uniform32(any::<(prop::sample::Index, u8)>()),
        ) {
            let whole = encoded(texts, is_raw);
            prop_assert!(super::super::request::read(&whole).is_some());
            check(&whole);
            check(&[&whole[..], &encoded(["a", "", "c"].map(String::from), !is_raw)].concat());
            for (at, byte) in damage {
                let (mut damaged, at) = (whole.clone(), at.index(whole.len()));
                prop_assert!(super::super::request::read(&whole[..at]).is_none());
                damaged[at] = byte;
                check(&damaged);
            }
        }
    }
}
