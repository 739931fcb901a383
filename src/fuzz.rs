//! What must hold for any input to the parsers that are our own.
//!
//! The targets in `fuzz/` search for input that breaks it. The tests here try seeded input.

use std::path::Path;
use std::sync::LazyLock;

use crate::config::Config;
pub use crate::decision::fuzz::{cookies, credentials, path, query};
use crate::import::csv;
use crate::model::UserId;
pub use crate::server::fuzz::check;
use crate::store::Mapping;
pub use crate::token::fuzz::claims;
use crate::util::seal::SealingKey;
use crate::util::secret::Secret;
use crate::util::text;
use crate::web_login::local_path;

pub(crate) static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text = r#"
        cookie.name = "jwt"
        routes = [{ path = "/api/secrets/**", access = "deny" }]
        issuers = [
            { issuer = "https://a.test", audiences = ["reana"] },
            { issuer = "https://b.test", audiences = ["reana"], profile = "wlcg", clients = ["cli"] },
            { issuer = "https://c.test", audiences = ["reana"], profile = "keycloak" },
        ]
        federation.issuer = "https://r2.test"
        federation.peers = [{ name = "r1", issuer = "https://r1.test", vouches_for = ["https://a.test"] }]
    "#;
    Config::parse(text, Path::new(""), &[]).expect("the configuration is valid")
});

/// Any file is read or refused, and any mapping comes back from an export as it was.
pub fn csv(data: &[u8]) {
    let Ok(text) = text::decode(data) else { return };
    let Ok(listed) = csv::read(&text, |_| true) else { return };
    let mapping = |person: &crate::import::Listed| Mapping {
        user_id: UserId(uuid::Uuid::max()),
        email: person.shown_emails(),
        issuer: "https://a.test".into(),
        subject: person.subject.to_string(),
        source: String::new(),
        service_account: false,
        self_service_at: None,
    };
    let (mappings, mut exported) = (Vec::from_iter(listed.iter().map(mapping)), Vec::new());
    csv::write(&mappings, &mut exported).expect("memory takes any write");
    let again = text::decode(&exported).and_then(|text| csv::read(&text, |_| true));
    let again = again.expect("an export can be imported");
    let pairs = |people: &[crate::import::Listed]| {
        Vec::from_iter(people.iter().map(|person| (person.subject.clone(), person.shown_emails())))
    };
    assert_eq!(pairs(&again), pairs(&listed));
}

/// Whatever `next` is, a browser stays on our origin, as a parser of the URL Standard sees it.
pub fn next(data: &[u8]) {
    let path = local_path(&String::from_utf8_lossy(data));
    assert!(path.bytes().all(|byte| byte.is_ascii_graphic()));
    // It passes through several redirects, each of which checks it again.
    assert_eq!(local_path(&path), path);
    let ours = url::Url::parse("https://reana.test").expect("it is a URL");
    for reading in [ours.join(&path), url::Url::parse(&format!("https://reana.test{path}"))] {
        assert_eq!(reading.map(|url| url.origin()), Ok(ours.origin()));
    }
}

/// A sealed cookie opens as it was sealed and in no other spelling, since a login goes by its hash.
pub fn sealed(data: &[u8]) {
    static KEY: LazyLock<SealingKey> = LazyLock::new(|| SealingKey::derive(&Secret::new("key")));
    let open = |purpose, cookie: &[u8]| KEY.open::<String>(purpose, cookie);
    assert_eq!(open("login", data), None);
    let value = String::from_utf8_lossy(data);
    let cookie = KEY.seal("login", &value).expect("any text can be sealed").into_bytes();
    assert!(cookie.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte)));
    assert_eq!(open("login", &cookie).as_deref(), Some(&*value));
    assert_eq!(open("attempts", &cookie), None);
    let inner = data.iter().map(|&byte| usize::from(byte)).sum::<usize>() % cookie.len();
    for at in [0, inner, cookie.len() - 1, cookie.len()] {
        let (before, after) = cookie.split_at(at);
        let overwritten = after.get(data.len()..).unwrap_or_default();
        for rest in [after, overwritten, &[]] {
            let changed = [before, data, rest].concat();
            assert!(changed == cookie || open("login", &changed).is_none());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    /// Tries `check` on `start` followed by random words from the fuzzer's dictionary.
    fn holds(start: &str, check: fn(&[u8])) {
        let words = include_str!("fuzz.dict").lines().filter(|line| line.starts_with('"'));
        let word =
            |line: &str| serde_json::from_str::<String>(&line.replace(r"\x", r"\u00")).unwrap();
        let words =
            prop::collection::vec(prop::sample::select(Vec::from_iter(words.map(word))), 0..10);
        let config = Config {
            cases: 2000,
            rng_seed: RngSeed::Fixed(7),
            failure_persistence: None,
            ..Config::default()
        };
        let run = |words: Vec<String>| {
            check(format!("{start}{}", words.concat()).as_bytes());
            Ok(())
        };
        TestRunner::new(config).run(&words, run).unwrap();
    }

    #[test]
    fn a_credential_is_one_that_was_sent() {
        holds("Bearer ", super::credentials);
    }

    #[test]
    fn any_bytes_are_read_as_a_check_or_refused() {
        holds("\n", super::check);
    }

    #[test]
    fn no_token_stays_in_a_query() {
        holds("", super::query);
    }

    #[test]
    fn no_session_stays_in_a_cookie() {
        holds("", super::cookies);
    }

    #[test]
    fn no_path_gets_round_its_rule() {
        holds("/", super::path);
    }

    #[test]
    fn claims_pass_only_with_audience_subject_and_expiry() {
        holds(r#"{"scope":"x","aud":"reana","sub":"s","#, super::claims);
    }

    #[test]
    fn next_never_leads_to_another_origin() {
        holds("", super::next);
        holds("/", super::next);
    }

    #[test]
    fn a_sealed_cookie_has_one_spelling() {
        holds("", super::sealed);
    }

    #[test]
    fn an_export_is_imported_as_it_was() {
        holds("email,sub\na@example.org,", super::csv);
        for subject in
            [r#""""""a""""""#, r#" " a ""#, "x;=1;@y", "x;'=1", "' x", "' ' =1", "=a;\t-b"]
        {
            super::csv(format!("email,sub\na@example.org,{subject}").as_bytes());
        }
    }
}
