//! Every way in which a proxy or a server might read a path.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use super::{Code, Refusal};
use crate::reana::pattern::segments;

const LONGEST: usize = 8 * 1024;
const MOST_READINGS: usize = 256;
/// Bounds the work for a path that is both long and odd.
const MOST_BYTES: usize = 128 * 1024;

type Step = fn(&[u8]) -> Vec<u8>;

/// Each is something that some hop does. Hops are chained, so they apply in any order and number.
const STEPS: [Step; 8] = [
    |path| percent_decode(path).collect(),
    decode_within_segments,
    resolve_dots,
    merge_slashes,
    |path| path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect(),
    |path| segments(path).map(|segment| up_to(segment, b";")).collect::<Vec<_>>().join(&b'/'),
    |path| up_to(path, b"\0?#").to_vec(),
    // A route's regular expression may let a line end through.
    |path| path.trim_ascii_end().to_vec(),
];

/// The path as it is, and then its other readings.
pub fn readings(path: &str) -> Result<Vec<Cow<'_, [u8]>>, Refusal> {
    if !path.starts_with('/') || path.len() > LONGEST {
        return Err(Code::InvalidRequest.because("The path must begin with / and fit in 8 KiB."));
    }
    let mut readings = vec![Cow::Borrowed(path.as_bytes())];
    let odd = |byte: u8| !byte.is_ascii_graphic() || b"%\\;".contains(&byte);
    let odd_start = |pair: &[u8]| matches!(pair, b"//" | b"/.");
    if !path.bytes().any(odd) && !path.as_bytes().windows(2).any(odd_start) {
        return Ok(readings);
    }
    // uWSGI swallows whatever follows a stray %, a slash too.
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !path.split('%').skip(1).all(is_escape) {
        return Err(Code::InvalidRequest.because("The path has a stray %. Write it as %25."));
    }
    let (mut next, mut bytes) = (0, 0);
    while let Some(known) = readings.get(next).cloned() {
        for reading in STEPS.map(|step| Cow::Owned(step(&known))) {
            if !readings.contains(&reading) {
                bytes += reading.len();
                readings.push(reading);
            }
        }
        if readings.len() > MOST_READINGS || bytes > MOST_BYTES {
            return Err(Code::InvalidRequest.because("The path can be read in too many ways."));
        }
        next += 1;
    }
    Ok(readings)
}

fn up_to<'a>(text: &'a [u8], stops: &[u8]) -> &'a [u8] {
    text.split(|byte| stops.contains(byte)).next().unwrap_or_default()
}

/// As uWSGI does before it resolves dots: `%2e` is a dot, but `%2f` separates nothing.
fn decode_within_segments(path: &[u8]) -> Vec<u8> {
    let decode = |segment| {
        let decoded: Vec<u8> = percent_decode(segment).collect();
        segments(&decoded).collect::<Vec<_>>().join(&b"%2F"[..])
    };
    segments(path).map(decode).collect::<Vec<_>>().join(&b'/')
}

fn resolve_dots(path: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    for segment in segments(path).skip(1) {
        match segment {
            b"." => {}
            b".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    [b"/", &kept.join(&b'/')[..]].concat()
}

fn merge_slashes(path: &[u8]) -> Vec<u8> {
    let mut path = path.to_vec();
    path.dedup_by(|a, b| (*a, *b) == (b'/', b'/'));
    path
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn can_be_read_as(path: &str, reading: &str) -> bool {
        let trimmed = |path: &[u8]| path.strip_suffix(b"/").unwrap_or(path).to_vec();
        readings(path).is_ok_and(|all| all.iter().any(|found| trimmed(found) == reading.as_bytes()))
    }

    #[test]
    fn known_disguises_are_seen_through() {
        for path in [
            "/api/ping/../you",
            "/api//you",
            "/api/%79ou",
            "/api%2Fyou",
            "/x/%2e%2e/api/you",
            "/x%2f..%2fapi/you",
            "/x%2fy/%2E%2E/api/you",
            "/x/%252e%252e/api/you",
            "/x/..;/api/you",
            r"/x\..\api\you",
            "/api/you%0a",
            "/api/you%00.png",
        ] {
            assert!(can_be_read_as(path, "/api/you"), "{path}");
        }
    }

    #[test]
    fn odd_file_names_stay_within_the_limit() {
        for name in
            ["a%20b.txt", "r%C3%A9sum%C3%A9", "a%2Fb%2F.c", "100%25%20a%3Bb%23%3F%5C.txt%20"]
        {
            assert!(readings(&format!("/api/workflows/w/workspace/{name}")).is_ok(), "{name}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn a_disguised_path_is_recognised_or_refused(
            slashes in prop::array::uniform2(
                prop::sample::select(&["/", "//", "%2f", "%2F", "/./", "/x/../", "/x/%2e%2e/", "\\"][..])
            ),
            api in prop::sample::select(&["api", "%61pi", "ap%2569", "api;v=1"][..]),
        ) {
            let path = format!("/.{}{api}{}you", slashes[0], slashes[1]);
            prop_assert!(can_be_read_as(&path, "/api/you") || readings(&path).is_err());
        }
    }
}
